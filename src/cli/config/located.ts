// When a site fails to open, adds to the error the line of the configuration file that caused it. Stores and the plugin
// name their own options in errors, such as `retries`. The tables here map each option back to the setting that
// supplied it, such as `originRetries`.
import { InvalidOption } from '../../util/errors.ts'
import { SettingError, UsageError } from '../arguments.ts'
import type { Config, SiteConfig } from './config.ts'

type SettingsByOption = Record<string, keyof SiteConfig | keyof Config | undefined>

/**
 * Maps each option of the stores and the cache to the setting that supplies it. An unlisted option, such as a bucket's
 * `prefix`, comes from the `source` setting.
 */
export const STORE_SETTINGS: SettingsByOption = {
  headers: 'originHeader',
  passHeaders: 'passHeader',
  parallel: 'originParallel',
  firstByteTimeout: 'originTimeout',
  idleTimeout: 'originTimeout',
  retries: 'originRetries',
  connections: 'originConnections',
  redirectOrigins: 'redirectOrigin',
  endpoint: 's3Endpoint',
  region: 's3Region',
  gateways: 'ipfsGateway',
  encoding: 'zipEncoding',
  cacheSize: 'cacheSize',
  dir: 'cacheDir',
  dirSize: 'cacheDirSize',
  ttl: 'cacheTtl',
  staleIfError: 'staleIfError',
  staleWhileRevalidate: 'staleWhileRevalidate',
  missingTtl: 'missingTtl',
}

/**
 * Maps options of the plugin to the settings that supply them. The command validates settings before the plugin sees
 * them, so this table lists only the options that the plugin may still refuse after that.
 */
export const PLUGIN_SETTINGS: SettingsByOption = {
  prefix: 'prefix',
  notFound: 'notFound',
  fallback: 'fallback',
  index: 'index',
  types: 'type',
  headers: 'header',
  list: 'list',
  zipFolders: 'zipFolders',
  maxAge: 'maxAge',
  linkSecret: 'linkSecret',
}

/**
 * Wraps `cause` in an error that says where the configuration is wrong. The error names the refused setting if that is
 * known, and otherwise the line of the site's `source` setting. Returns `cause` unchanged if `source` did not come from
 * the configuration file, or if `cause` already names a line.
 */
export function withConfigLocation(
  cause: unknown,
  settings: SettingsByOption,
  site: SiteConfig,
  config: Config,
): unknown {
  const sourcePlace = site.places.source
  if (!sourcePlace || (cause instanceof SettingError && cause.place)) return cause
  if (cause instanceof InvalidOption) {
    const key = settings[cause.option]
    const settingName = key && (site.given[key] ?? config.given[key])
    return new UsageError(settingName ?? sourcePlace, { cause })
  }
  return cause instanceof UsageError ? new UsageError(sourcePlace, { cause }) : new Error(sourcePlace, { cause })
}

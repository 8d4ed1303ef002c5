// The flag `--check`, which opens every site and makes one request to its source, without listening on a port.
import { createServer } from 'node:http'
import { inspectSiteFiles } from '../../site/site-files.ts'
import { zipFaults } from '../../zip/faults.ts'
import { describeError, escapeControls, reportFailure, UsageError } from '../arguments.ts'
import { certificateFault, certificateWarnings } from '../config/certificate.ts'
import { type Config, ineffectiveSettingWarnings, type SiteConfig, unknownVariableWarnings } from '../config/config.ts'
import type { SourceKind } from '../config/flags.ts'
import { type Site, SiteOpener } from '../gateway/sites.ts'
import { archiveRootWarnings } from '../sources/archive.ts'
import { ignoredGuardWarnings } from '../sources/source.ts'

/** Prints whether each site is ready, then all warnings, and exits the process. */
export async function runCheck(config: Config): Promise<void> {
  const opener = new SiteOpener(createServer())
  // Check without the disk cache, because it could hide that an origin is down. A running gateway may also be using
  // that cache. With `--cache-size 0`, keep `cacheDir` set, so that the check still reports that these two settings
  // conflict.
  const withoutDiskCache = { ...config, cacheDir: config.cacheSize === 0 ? config.cacheDir : undefined }
  const warnings = [...unknownVariableWarnings(), ...config.warnings, ...certificateWarnings(config)]
  const kinds: SourceKind[] = []
  const fault = certificateFault(config)
  if (fault) reportFailure(fault)
  for (const settings of config.sites) {
    const sitePrefix = settings.name ? `${settings.name}: ` : ''
    try {
      const site = await opener.open(settings, withoutDiskCache)
      kinds.push(site.source.kind)
      const siteFaults = await probeSite(site, settings).finally(site.close)
      warnings.push(...siteFaults.map((siteFault) => sitePrefix + siteFault))
      console.log(escapeControls(`${sitePrefix}${site.source.description} is ready`))
    } catch (error) {
      const earlierExitCode = process.exitCode
      reportFailure(sitePrefix + describeError(error))
      if (error instanceof UsageError || earlierExitCode === 2) process.exitCode = 2
    }
  }
  if (kinds.length === config.sites.length) warnings.push(...ineffectiveSettingWarnings(config, kinds))
  for (const warning of warnings) console.error(`serve-content: warning: ${escapeControls(warning)}`)
  // Exit explicitly once the output is flushed, because a user's plugin may have left a timer running.
  process.stdout.write('', () => process.exit())
}

/**
 * Makes one request to the site's source, and throws if that fails. A missing object is not a failure. Returns warnings
 * about the site's ZIP file, if there is one, and about the site's `_headers` and `_redirects` files.
 */
async function probeSite({ source: { store, archive, description } }: Site, site: SiteConfig): Promise<string[]> {
  let faults: string[] = []
  if (archive) {
    // Test a ZIP archive by listing its root folder. Opening a member instead would fail the whole check if that one
    // member were unreadable, and an unreadable member should cause only a warning.
    await archive.browse?.('')
    faults = [...(await zipFaults(archive)), ...(await archiveRootWarnings(archive, site, description))]
  } else {
    const content = await store.open('index.html', { hint: { offset: 0, length: 0 } })
    await content?.close?.()
  }
  if (!site.siteFiles) return faults.concat(await ignoredGuardWarnings(store))
  const siteFiles = await inspectSiteFiles(store)
  return faults.concat(siteFiles.faults)
}

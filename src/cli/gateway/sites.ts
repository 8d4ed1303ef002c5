// The sites of one process. A reload opens them all anew, and closes the old ones when their last response is over.
import type { Server } from 'node:http'
import type { FastifyInstance } from 'fastify'
import type { CachedStore } from '../../index.ts'
import type { Config, SiteConfig } from '../config/config.ts'
import { SITE_FLAGS } from '../config/flags.ts'
import { PLUGIN_SETTINGS, STORE_SETTINGS, withConfigLocation } from '../config/located.ts'
import { SharedCache } from '../sources/cache.ts'
import { type OpenSource, openSource } from '../sources/source.ts'
import { createApp, type Handler } from './app.ts'

const OF_THE_SOURCE = [
  'source',
  'name',
  'list',
  'zipFolders',
  'zipEncoding',
  ...Object.keys({ ...SITE_FLAGS.Origins, ...SITE_FLAGS['Caching an origin'] }),
]

export interface Site extends Pick<SiteConfig, 'name' | 'hosts'> {
  source: OpenSource
  handle: Handler
  close(): Promise<void>
}

export class SiteOpener {
  readonly #server: Server
  readonly #cache = new SharedCache()
  /** Cached sources by their settings. A reload keeps one that is unchanged, and with it what is in memory. */
  readonly #kept = new Map<string, { source: OpenSource; users: number }>()
  /** Every site that has not finished closing, whether it is in force, prepared, or left over from before a reload. */
  readonly #sites = new Set<Site>()

  constructor(server: Server) {
    this.#server = server.setMaxListeners(0)
  }

  /** The caches of all open sites that have this name. A reload can leave several, which share their files on disk. */
  cachesOf(name: string): CachedStore[] {
    const sites = [...this.#sites].filter((site) => (site.name ?? '') === name)
    return [...new Set(sites.flatMap(({ source }) => source.cache ?? []))]
  }

  /** All of the sites, or none. `earlier` are the sites that the gateway has served until now. */
  async openAll(config: Config, earlier: SiteConfig[]): Promise<Site[]> {
    const sites: Site[] = []
    try {
      for (const site of config.sites) sites.push(await this.open(site, config, toleratesOutage(site, config, earlier)))
      return sites
    } catch (error) {
      await Promise.all(sites.map(({ close }) => close()))
      throw error
    }
  }

  async open(site: SiteConfig, config: Config, mayBeMissing = false): Promise<Site> {
    const source = await this.#openSource(site, config, mayBeMissing).catch((error) =>
      Promise.reject(withConfigLocation(error, STORE_SETTINGS, site, config)),
    )
    const before = this.#listeners()
    const added = (): [string | symbol, () => void][] =>
      this.#listeners().filter(([, listener]) => !before.some(([, old]) => old === listener))
    const release = async (listeners: ReturnType<typeof added>, app?: FastifyInstance): Promise<void> => {
      for (const [event, listener] of listeners) this.#server.off(event, listener)
      await (app?.close() ?? source.store.close?.())
    }
    try {
      const { app, handle } = await createApp(site, config, source, this.#server)
      const listeners = added()
      const close = async (): Promise<void> => {
        await release(listeners, app).catch((err) => app.log.error({ err }, 'the app failed to close'))
        this.#sites.delete(opened)
      }
      const opened = { name: site.name, hosts: site.hosts, source, handle, close }
      this.#sites.add(opened)
      return opened
    } catch (error) {
      await release(added())
      throw withConfigLocation(error, PLUGIN_SETTINGS, site, config)
    }
  }

  /** Every app adds some to the server that they share. The one for connections is the same for all. */
  #listeners(): [string | symbol, () => void][] {
    const events = this.#server.eventNames().filter((event) => event !== 'connection')
    return events.flatMap((event) =>
      this.#server.listeners(event).map((listener): [string | symbol, () => void] => [event, listener as () => void]),
    )
  }

  async #openSource(site: SiteConfig, config: Config, mayBeMissing: boolean): Promise<OpenSource> {
    const settings = JSON.stringify(OF_THE_SOURCE.map((key) => site[key as keyof SiteConfig]))
    const kept = this.#kept.get(settings) ?? {
      source: await openSource(site, config, this.#cache, mayBeMissing),
      users: 0,
    }
    const { source } = kept
    // The files of a profile may have new keys.
    if (!source.cache || (source.kind === 's3' && (site.s3Profile || process.env.AWS_PROFILE))) return source
    this.#kept.set(settings, kept)
    kept.users++
    const close = async (): Promise<void> => {
      if (--kept.users > 0) return
      this.#kept.delete(settings)
      await source.store.close?.()
    }
    return { ...source, store: { ...source.store, close } }
  }
}

/**
 * Whether the site may begin with an outage, so that its missing source holds up no other site. It may not where that is
 * probably a slip of the pen: as a gateway's only source, or as the successor of the source that the site has now.
 */
function toleratesOutage(site: SiteConfig, { sites }: Config, earlier: SiteConfig[]): boolean {
  if (earlier.some(({ source }) => source === site.source)) return true
  return sites.length > 1 && !earlier.some(({ name }) => name === site.name)
}

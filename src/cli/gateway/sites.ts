// Opens and closes the sites of one process. A reload opens all sites again, and the old ones are closed after their
// last response.
import type { Server } from 'node:http'
import type { FastifyInstance } from 'fastify'
import type { CachedStore } from '../../index.ts'
import { SiteFiles } from '../../site/site-files.ts'
import { withTimeout } from '../../util/waiting.ts'
import { type Config, guardOf, indexesOf, type SiteConfig, sourcesOf } from '../config/config.ts'
import { SITE_FLAGS } from '../config/flags.ts'
import { PLUGIN_SETTINGS, STORE_SETTINGS, withConfigLocation } from '../config/located.ts'
import { hasObject } from '../sources/archive.ts'
import { SharedCache } from '../sources/cache.ts'
import { type OpenSource, openSource } from '../sources/source.ts'
import { createApp, type Handler, type SiteSource } from './app.ts'

/** The settings that affect how a source is opened. A reload can reuse a source if none of them has changed. */
const SOURCE_SETTINGS = [
  'source',
  'name',
  'list',
  'zipFolders',
  'zipEncoding',
  ...Object.keys({ ...SITE_FLAGS.Origins, ...SITE_FLAGS['Caching an origin'] }),
]

/** How long opening a site waits for the rule files of its sources. Slower ones are read in the background. */
const RULES_TIMEOUT_MS = 1000

/** Says whether a site may open without one of its sources. `source` is an item of `sourcesOf`. */
type MayBeMissing = (source: SiteConfig) => boolean
type ServerListener = [event: string | symbol, listener: () => void]

/** An open site: its sources, and the request handler of its app. */
export interface Site extends Pick<SiteConfig, 'name' | 'hosts' | 'prefix'> {
  sources: SiteSource[]
  /** What a client needs in order to get in, if anything. */
  guard: string | undefined
  /** The name of the index page, if the site is a folder that has none and so answers `/` with 404. */
  missingIndex: string | undefined
  handle: Handler
  close(): Promise<void>
}

/** Opens sites, and owns what they share across reloads: the cache, and the cached sources that are still in use. */
export class SiteOpener {
  readonly #server: Server
  readonly #cache = new SharedCache()
  /**
   * The open remote sources that have a cache, keyed by their settings. A reload reuses a source whose settings are
   * unchanged, so that the content it has cached in memory is not lost.
   */
  readonly #reusableSources = new Map<string, { source: OpenSource; userCount: number }>()
  /**
   * Every site that has not finished closing: those that are serving, those that a reload has opened but not yet
   * switched to, and those that a reload has replaced.
   */
  readonly #sites = new Set<Site>()

  constructor(server: Server) {
    // Turn off the MaxListenersExceededWarning. Every app adds listeners to this one server, which is not a leak.
    this.#server = server.setMaxListeners(0)
  }

  /**
   * Returns the caches of all open sites with this name, in one list for each source. A source can have several caches,
   * because a site that a reload has replaced stays open for a while. These caches share their files on disk.
   */
  cachesOf(name: string): CachedStore[][] {
    const sites = [...this.#sites].filter((site) => (site.name ?? '') === name)
    const bySource = new Map<string, Set<CachedStore>>()
    for (const { description, cache } of sites.flatMap(({ sources }) => sources))
      if (cache) bySource.set(description, (bySource.get(description) ?? new Set<CachedStore>()).add(cache))
    return [...bySource.values()].map((caches) => [...caches])
  }

  /** Opens all sites of `config`, or none if one fails. `previousSites` are the sites that were served until now. */
  async openAll(config: Config, previousSites: SiteConfig[]): Promise<Site[]> {
    const sites: Site[] = []
    try {
      for (const site of config.sites)
        sites.push(await this.open(site, config, (source) => toleratesOutage(source, config, previousSites)))
      return sites
    } catch (error) {
      await Promise.all(sites.map(({ close }) => close()))
      throw error
    }
  }

  /**
   * Opens one site. If `mayBeMissing` holds for a local source that does not exist, that is not an error: the site
   * opens, and the source counts as down until it appears.
   */
  async open(site: SiteConfig, config: Config, mayBeMissing: MayBeMissing = () => false): Promise<Site> {
    const sources = await this.#openSources(site, config, mayBeMissing).catch((error) =>
      Promise.reject(withConfigLocation(error, STORE_SETTINGS, site, config)),
    )
    const listenersBefore = this.#listeners()
    const addedListeners = (): ServerListener[] =>
      this.#listeners().filter(([, listener]) => !listenersBefore.some(([, old]) => old === listener))
    const releaseSite = async (listeners: ServerListener[], app?: FastifyInstance): Promise<void> => {
      for (const [event, listener] of listeners) this.#server.off(event, listener)
      // An app closes its stores. If the app could not be created, the stores have to be closed directly.
      await (app?.close() ?? closeSources(sources))
    }
    try {
      const missingIndex = await missingIndexOf(site, sources)
      const { app, handle } = await createApp(site, config, sources, this.#server)
      const listeners = addedListeners()
      if (site.siteFiles && sources.length > 1) await learnRules(sources, app)
      const close = async (): Promise<void> => {
        await releaseSite(listeners, app).catch((err) => app.log.error({ err }, 'the app failed to close'))
        this.#sites.delete(opened)
      }
      const { name, hosts, prefix } = site
      const opened = { name, hosts, prefix, sources, guard: guardOf(site), missingIndex, handle, close }
      this.#sites.add(opened)
      return opened
    } catch (error) {
      await releaseSite(addedListeners())
      throw withConfigLocation(error, PLUGIN_SETTINGS, site, config)
    }
  }

  /**
   * Returns the current listeners of the shared server. `open` compares them before and after creating an app, to learn
   * which listeners to remove when that app closes. The `connection` event is left out, because all apps use the same
   * listener for it.
   */
  #listeners(): ServerListener[] {
    const events = this.#server.eventNames().filter((event) => event !== 'connection')
    return events.flatMap((event) =>
      this.#server.listeners(event).map((listener): ServerListener => [event, listener as () => void]),
    )
  }

  /** Opens all sources of a site, or none if one fails. */
  async #openSources(site: SiteConfig, config: Config, mayBeMissing: MayBeMissing): Promise<SiteSource[]> {
    const sources: (OpenSource & { location: string })[] = []
    try {
      for (const settings of sourcesOf(site)) {
        const source = await this.#openSource(settings, config, mayBeMissing(settings))
        sources.push({ ...source, location: settings.source })
      }
      return sources.map((source) => this.#withSiteFiles(source, sources, site))
    } catch (error) {
      await closeSources(sources)
      throw error
    }
  }

  /** Gives a source the rule files that it had before the reload, so that its rules are known even if it is down. */
  #withSiteFiles(source: OpenSource & { location: string }, list: OpenSource[], site: SiteConfig): SiteSource {
    const stores = list.map(({ store }) => store)
    // Rules are compiled to ignore letter case if the list has a store that cannot be listed, such as an HTTP origin.
    const hasExactNames = stores.every(({ browse }) => browse)
    const identity = JSON.stringify([source.kind, source.location, site.originHeader, site.s3Endpoint, hasExactNames])
    const earlier = [...this.#sites].flatMap(({ sources }) => sources).find((other) => other.identity === identity)
    return { ...source, identity, siteFiles: earlier?.siteFiles ?? new SiteFiles(source.store, stores) }
  }

  /**
   * Opens one source of a site. A source that has a cache is reused if it is already open with the same settings, and
   * is closed when the last site that uses it closes.
   */
  async #openSource(site: SiteConfig, config: Config, mayBeMissing: boolean): Promise<OpenSource> {
    const settings = JSON.stringify(SOURCE_SETTINGS.map((key) => site[key as keyof SiteConfig]))
    const reusable = this.#reusableSources.get(settings) ?? {
      source: await openSource(site, config, this.#cache, mayBeMissing),
      userCount: 0,
    }
    const { source } = reusable
    // Never reuse an S3 source that uses an AWS profile. Opening it again picks up any new keys in the profile's files.
    const usesProfile = source.kind === 's3' && Boolean(site.s3Profile || process.env.AWS_PROFILE)
    if (!source.cache || usesProfile) return source
    this.#reusableSources.set(settings, reusable)
    reusable.userCount++
    const close = async (): Promise<void> => {
      reusable.userCount--
      if (reusable.userCount > 0) return
      this.#reusableSources.delete(settings)
      await source.store.close?.()
    }
    return { ...source, store: { ...source.store, close } }
  }
}

/**
 * Reads the rule files of a list of sources ahead of the first request. A source that goes down before its rules are
 * known would close the whole site, even for a worker that has merely been idle. A failure is left to the requests.
 */
async function learnRules(sources: SiteSource[], { log }: FastifyInstance): Promise<void> {
  const reads = sources.map(({ store, siteFiles }) => siteFiles.readFrom(store, log))
  await withTimeout(RULES_TIMEOUT_MS, Promise.allSettled(reads))
}

async function closeSources(sources: OpenSource[]): Promise<void> {
  await Promise.all(sources.map(({ store }) => store.close?.()))
}

/**
 * Returns whether a site may start although `site.source` is missing. Usually it may, so that one source does not hold
 * up the others. It may not where a typo is the likely cause:
 * - The source is new, and it is the gateway's only source or was named on the command line.
 * - A reload has given a running site this source.
 */
function toleratesOutage(site: SiteConfig, { sites }: Config, previousSites: SiteConfig[]): boolean {
  if (previousSites.flatMap(sourcesOf).some(({ source }) => source === site.source)) return true
  const hasOthers = sites.length > 1 || (site.laterSources.length > 0 && site.places.source !== undefined)
  return hasOthers && !previousSites.some(({ name }) => name === site.name)
}

/** Returns the name of the index page if the site serves only folders, and has no page or listing to show at `/`. */
async function missingIndexOf(site: SiteConfig, sources: OpenSource[]): Promise<string | undefined> {
  const hasOtherPage = site.list || site.fallback || site.linkSecret.length > 0
  if (hasOtherPage || sources.some(({ kind }) => kind !== 'folder')) return undefined
  const indexes = indexesOf(site)
  // A rule in `_redirects` may answer for `/`.
  const keys = site.siteFiles ? [...indexes, '_redirects'] : indexes
  for (const { store } of sources) for (const key of keys) if (await hasObject(store, key)) return undefined
  return indexes[0]
}

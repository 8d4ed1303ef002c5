// The gateway of one process. It routes each request to a site by its host and path, and replaces the sites at a reload.
import { executionAsyncResource } from 'node:async_hooks'
import { setTimeout as sleep } from 'node:timers/promises'
import type { CachedStore } from '../../index.ts'
import type { Config } from '../config/config.ts'
import type { SourceKind } from '../config/flags.ts'
import { siteFinder } from '../config/routing.ts'
import { accessLog } from '../observe/logs.ts'
import type { Metrics, Snapshot } from '../observe/metrics.ts'
import { hostOf, Proxies, type Request, RequestObserver, type Response, TRACE } from '../observe/trace.ts'
import { sendMisdirected } from './error-pages.ts'
import { HttpPort } from './http-port.ts'
import { listenOn } from './listen.ts'
import { ContentServer } from './server.ts'
import { type Site, SiteOpener } from './sites.ts'

/** The keys to purge: a list of exact keys, or all keys under a prefix. */
export type PurgedKeys = string[] | { prefix: string }

/** A summary of an open site. It is plain data, so that a worker can send it to the primary. */
export interface SiteSummary extends Pick<Site, 'name' | 'hosts' | 'prefix' | 'guard' | 'missingIndex'> {
  description: string
  warnings: string[]
  /** The kind of each source. */
  kinds: SourceKind[]
  isCached: boolean
}

/**
 * Serves the content of all sites on one port. `LocalGateway` does so in this process, and `Workers` does so in a
 * cluster of processes.
 */
export interface Gateway {
  port: number
  /** The port of `--http-port`, if there is one. */
  httpPort: number | undefined
  /** The open sites, in the order of the settings. */
  sites: SiteSummary[]
  isHealthy(): boolean
  /** Returns the metrics of each serving process. */
  snapshots(): Promise<Snapshot[]>
  /**
   * Purges `keys` from the caches of the named sites, and resolves to the number of entries removed. Afterwards, no new
   * request gets the purged content. Rejects if this cannot be guaranteed. If `disk` is false, the entries on disk are
   * kept.
   */
  purge(sites: string[], keys: PurgedKeys, disk?: boolean): Promise<number>
  /**
   * Begins a reload by opening all sites of `config`. Throws if a site cannot be opened. The old sites keep serving
   * requests until `settle` is called.
   */
  prepare(config: Config): Promise<void>
  /** Ends a reload. If `shouldApply` is true, switches to the sites that `prepare` opened. Otherwise closes them. */
  settle(shouldApply: boolean): Promise<void>
  /** Stops accepting connections, and resolves when the downloads are done or the grace period is over. */
  stop(): Promise<void>
}

/** Everything that is built from one reading of the settings. A reload replaces it as a whole. */
interface Generation {
  config: Config
  sites: Site[]
  findSite(host: string | undefined, url: string): Site | undefined
  proxies: Proxies
  httpPort: HttpPort
  useCertificates(): void
}

/** How often replaced sites are checked for requests in flight, so that they can be closed. */
const RETIRE_POLL_INTERVAL_MS = 250

/** The gateway that serves requests in this process. */
export class LocalGateway implements Gateway {
  port = 0
  httpPort: number | undefined
  readonly #server: ContentServer
  /** The server of `--http-port`, if there is one. */
  readonly #plainServer: ContentServer | undefined
  readonly #opener: SiteOpener
  readonly #metrics: Metrics | undefined
  readonly #observer = new RequestObserver()
  /** One promise for each configuration that a reload has replaced. It resolves once the old sites have closed. */
  readonly #retiring = new Set<Promise<void>>()
  #current: Generation
  #prepared: Generation | undefined

  private constructor(config: Config, MetricsClass: typeof Metrics | undefined) {
    const isSecure = config.certificates.length > 0
    this.#server = new ContentServer(config, isSecure, (request, response) => this.#handle(request, response))
    if (config.httpPort !== undefined)
      this.#plainServer = new ContentServer(config, false, (request, response) => this.#handlePlain(request, response))
    this.#opener = new SiteOpener(this.#server.http)
    this.#metrics = MetricsClass && new MetricsClass(this.#server.http)
    this.#current = generationOf(config, [], () => {})
  }

  /** Returns a gateway that has no sites yet and is not listening. */
  static async create(config: Config): Promise<LocalGateway> {
    keepTickShape()
    const metrics = config.metricsPort === undefined ? undefined : (await import('../observe/metrics.ts')).Metrics
    return new LocalGateway(config, metrics)
  }

  /**
   * Opens the sites and starts listening. `isReplacement` is set if this process replaces a cluster worker that has
   * exited. A replacement starts even if a site's local folder or file has vanished since the gateway started.
   */
  async start(isReplacement = false): Promise<this> {
    const { config } = this.#current
    await this.prepare(config, isReplacement ? config.sites : [])
    await this.settle(true)
    this.port = await listenOn(this.#server.http, config.host, config.port)
    if (this.#plainServer) this.httpPort = await listenOn(this.#plainServer.http, config.host, config.httpPort ?? 0)
    return this
  }

  get sites(): SiteSummary[] {
    return this.#current.sites.map(({ name, hosts, prefix, guard, missingIndex, sources }) => ({
      name,
      hosts,
      prefix,
      guard,
      missingIndex,
      description: sources.map(({ description }) => description).join(', then '),
      warnings: sources.flatMap(({ warnings = [] }) => warnings),
      kinds: sources.map(({ kind }) => kind),
      isCached: sources.some(({ cache }) => cache),
    }))
  }

  isHealthy(): boolean {
    return true
  }

  async snapshots(): Promise<Snapshot[]> {
    return this.#metrics ? [await this.#metrics.snapshot()] : []
  }

  async purge(names: string[], keys: PurgedKeys, disk?: boolean): Promise<number> {
    // Start the purge of every cache in the same event-loop turn. Otherwise one cache could write an old response to
    // disk after another cache had deleted that response.
    const purgeSource = (caches: CachedStore[]): Promise<number[]> =>
      Promise.all(caches.map((cache) => cache.purge(keys, { disk })))
    const counts = await Promise.all(names.flatMap((name) => this.#opener.cachesOf(name)).map(purgeSource))
    // For each source, count only the cache that removed the most entries. After a reload, a source can have several
    // caches that share the same entries on disk, so adding their counts would count an entry twice.
    return counts.reduce((total, sourceCounts) => total + Math.max(...sourceCounts), 0)
  }

  async prepare(config: Config, previousSites = this.#current.config.sites): Promise<void> {
    await this.settle(false)
    const useCertificates = this.#server.loadCertificates(config.certificates)
    this.#prepared = generationOf(config, await this.#opener.openAll(config, previousSites), useCertificates)
  }

  async settle(shouldApply: boolean): Promise<void> {
    const prepared = this.#prepared
    if (!prepared) return
    this.#prepared = undefined
    const unused = shouldApply ? this.#current : prepared
    if (shouldApply) {
      prepared.useCertificates()
      this.#metrics?.addSites(prepared.sites)
      this.#current = prepared
    }
    const retiring = this.#retire(unused).finally(() => this.#retiring.delete(retiring))
    this.#retiring.add(retiring)
  }

  async stop(): Promise<void> {
    const { grace } = this.#current.config
    await Promise.all([this.#server.drain(grace), this.#plainServer?.drain(grace)])
    await Promise.all([...this.#retiring, this.#retire(this.#current)])
  }

  /** Closes the sites of one configuration after their last request has ended. */
  async #retire({ sites }: Generation): Promise<void> {
    const isServing = (request: Request): boolean => sites.includes(request[TRACE]?.site as Site)
    while ([...this.#server.requestsInFlight()].some(isServing)) await sleep(RETIRE_POLL_INTERVAL_MS)
    await Promise.all(sites.map(({ close }) => close()))
  }

  #handle(request: Request, response: Response): void {
    const site = this.#current.findSite(hostOf(request), request.url ?? '/')
    this.#observe(request, response, site)
    if (site) site.handle(request, response)
    else sendMisdirected(request, response)
  }

  #handlePlain(request: Request, response: Response): void {
    this.#observe(request, response, undefined)
    this.#current.httpPort.handle(request, response, this.port)
  }

  /** Gives a request its id, and reports it to the access log and the metrics when its response has ended. */
  #observe(request: Request, response: Response, site: Site | undefined): void {
    const { config, proxies } = this.#current
    const trace = { id: proxies.idOf(request), site, originMs: undefined, error: undefined }
    request[TRACE] = trace
    if (config.log) response.setHeader('x-request-id', trace.id)
    if (!config.log && !this.#metrics) return
    const client = config.log ? proxies.clientOf(request) : undefined
    this.#observer.observe(request, response, trace, client, (line, bodyBytes) => {
      if (config.log) accessLog.write(`${JSON.stringify(line)}\n`)
      this.#metrics?.count(line, bodyBytes)
    })
  }
}

function generationOf(config: Config, sites: Site[], useCertificates: () => void): Generation {
  const proxies = new Proxies(config.trustProxy)
  return { config, sites, findSite: siteFinder(sites), proxies, httpPort: new HttpPort(config), useCertificates }
}

/**
 * Holds one of the objects that `process.nextTick` creates, which stops V8 from deoptimizing their creation (see
 * `keepTickShape`). One object is enough for all gateways in the process, because they share V8's optimized code.
 */
const retainedTickObjects = new Set<object>()

/**
 * Keeps `process.nextTick` fast, by holding a permanent reference to one of the objects that it creates for queued
 * callbacks. If none of these objects survives a full garbage collection, V8 discards their hidden class, and creating
 * them is slow from then on. Each response creates about ten, which would then take up to a quarter of its time.
 */
function keepTickShape(): void {
  if (retainedTickObjects.size === 0) process.nextTick(() => retainedTickObjects.add(executionAsyncResource()))
}

// The gateway of one process: gives each request to the site of its host, and swaps the sites at a reload.
import { executionAsyncResource } from 'node:async_hooks'
import { setTimeout as sleep } from 'node:timers/promises'
import type { Config } from '../config/config.ts'
import type { SourceKind } from '../config/flags.ts'
import { siteFinder } from '../config/hosts.ts'
import { accessLog } from '../observe/logs.ts'
import type { Metrics, Snapshot } from '../observe/metrics.ts'
import { hostOf, observe, Proxies, type Request, type Response, TRACE } from '../observe/trace.ts'
import { listen } from './listen.ts'
import { ContentServer } from './server.ts'
import { type Site, SiteOpener } from './sites.ts'

export type PurgedKeys = string[] | { prefix: string }

/** What opening a site has shown. */
export interface SiteFacts extends Pick<Site, 'name' | 'hosts'> {
  description: string
  warnings: string[]
  kind: SourceKind
  isCached: boolean
}

/** Something that serves on the content port: this process, or a group of workers. */
export interface Gateway {
  port: number
  /** In the order of the settings. */
  sites: SiteFacts[]
  isHealthy(): boolean
  snapshots(): Promise<Snapshot[]>
  /**
   * Purges the sites of those names, and gives the number of entries that went. Once it has resolved, no new request
   * gets what was cached before; if that cannot be assured, it rejects. With `disk` false, the entries on disk stay.
   */
  purge(sites: string[], keys: PurgedKeys, disk?: boolean): Promise<number>
  /** Opens all that `config` names, or throws. Nothing changes until `settle`. */
  prepare(config: Config): Promise<void>
  /** Puts what was prepared in force, or drops it. */
  settle(inForce: boolean): Promise<void>
  /** Takes no new connections, and resolves when the downloads are done or the grace period is over. */
  stop(): Promise<void>
}

/** All that one reading of the settings gives. */
interface Generation {
  config: Config
  sites: Site[]
  find(host: string | undefined): Site | undefined
  proxies: Proxies
}

const RETIRE_INTERVAL = 250
const MISDIRECTED = JSON.stringify({ statusCode: 421, error: 'Misdirected Request', message: 'No site has this host' })

export class LocalGateway implements Gateway {
  port = 0
  readonly #server: ContentServer
  readonly #opener: SiteOpener
  readonly #metrics: Metrics | undefined
  readonly #retiring = new Set<Promise<void>>()
  #current: Generation
  #prepared: Generation | undefined

  private constructor(config: Config, metrics: typeof Metrics | undefined) {
    this.#server = new ContentServer(config, (request, response) => this.#handle(request, response))
    this.#opener = new SiteOpener(this.#server.http)
    this.#metrics = metrics && new metrics(this.#server.http)
    this.#current = generationOf(config, [])
  }

  /** A gateway that has no sites yet, and does not listen. */
  static async create(config: Config): Promise<LocalGateway> {
    keepTickShape()
    const metrics = config.metricsPort === undefined ? undefined : (await import('../observe/metrics.ts')).Metrics
    return new LocalGateway(config, metrics)
  }

  /** Opens the sites, and listens. A worker that replaces another has to start even if a source has gone meanwhile. */
  async start(isReplacement = false): Promise<this> {
    const { config } = this.#current
    await this.prepare(config, isReplacement ? config.sites : [])
    await this.settle(true)
    this.port = await listen(this.#server.http, config.host, config.port)
    return this
  }

  get sites(): SiteFacts[] {
    return this.#current.sites.map(({ name, hosts, source: { description, kind, cache, warnings = [] } }) => ({
      name,
      hosts,
      description,
      warnings,
      kind,
      isCached: Boolean(cache),
    }))
  }

  isHealthy(): boolean {
    return true
  }

  async snapshots(): Promise<Snapshot[]> {
    return this.#metrics ? [await this.#metrics.snapshot()] : []
  }

  async purge(names: string[], keys: PurgedKeys, disk?: boolean): Promise<number> {
    // All caches begin in the same turn. Otherwise one could write an old answer to disk after another had deleted it.
    const purgeSite = (name: string): Promise<number[]> =>
      Promise.all(this.#opener.cachesOf(name).map((cache) => cache.purge(keys, { disk })))
    const counts = await Promise.all(names.map(purgeSite))
    return counts.reduce((total, ofSite) => total + Math.max(0, ...ofSite), 0)
  }

  async prepare(config: Config, earlier = this.#current.config.sites): Promise<void> {
    await this.settle(false)
    this.#prepared = generationOf(config, await this.#opener.openAll(config, earlier))
  }

  async settle(inForce: boolean): Promise<void> {
    const prepared = this.#prepared
    if (!prepared) return
    this.#prepared = undefined
    const leaving = inForce ? this.#current : prepared
    if (inForce) {
      this.#server.useCertificate(prepared.config.tls)
      this.#metrics?.follow(prepared.sites)
      this.#current = prepared
    }
    const retiring = this.#retire(leaving).finally(() => this.#retiring.delete(retiring))
    this.#retiring.add(retiring)
  }

  async stop(): Promise<void> {
    await this.#server.drain(this.#current.config.grace)
    await Promise.all([...this.#retiring, this.#retire(this.#current)])
  }

  async #retire({ sites }: Generation): Promise<void> {
    const isServing = (request: Request): boolean => sites.includes(request[TRACE]?.site as Site)
    while ([...this.#server.requestsUnderWay()].some(isServing)) await sleep(RETIRE_INTERVAL)
    await Promise.all(sites.map(({ close }) => close()))
  }

  #handle(request: Request, response: Response): void {
    const { config, find, proxies } = this.#current
    const site = find(hostOf(request))
    const trace = {
      id: proxies.idOf(request),
      site,
      originMs: undefined,
      error: site ? undefined : 'No site has this host',
    }
    request[TRACE] = trace
    if (config.log) response.setHeader('x-request-id', trace.id)
    if (config.log || this.#metrics) {
      observe(request, response, trace, config.log ? proxies.clientOf(request) : undefined, (line, bodyBytes) => {
        if (config.log) accessLog.write(`${JSON.stringify(line)}\n`)
        this.#metrics?.count(line, bodyBytes)
      })
    }
    if (site) site.handle(request, response)
    else response.writeHead(421, { 'content-type': 'application/json; charset=utf-8' }).end(MISDIRECTED)
  }
}

function generationOf(config: Config, sites: Site[]): Generation {
  return { config, sites, find: siteFinder(sites), proxies: new Proxies(config.trustProxy) }
}

const kept = new Set<object>()

/**
 * Keeps one of the objects that `process.nextTick` makes. Where a full collection finds none, V8 forgets their shape,
 * and from then on builds each one slowly. A response needs about ten, which then take up to a quarter of its time.
 */
function keepTickShape(): void {
  if (kept.size === 0) process.nextTick(() => kept.add(executionAsyncResource()))
}

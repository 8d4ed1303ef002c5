// Loaded only with --metrics-port: prom-client is slow to import.

import { subscribe } from 'node:diagnostics_channel'
import type { Server } from 'node:http'
import { AggregatorRegistry, Counter, Gauge, type GaugeConfiguration, Histogram, Registry } from 'prom-client'
import { parseCacheStatus } from '../../core/http/cache-status.ts'
import type { CachedStore } from '../../index.ts'
import { REMOTE_KINDS } from '../config/flags.ts'
import type { Site } from '../gateway/sites.ts'
import type { Logged } from './trace.ts'

/** The metrics of one process, in a form that can be sent to another. */
export type Snapshot = Awaited<ReturnType<Registry['getMetricsAsJSON']>>

const METHODS = new Set<unknown>(['GET', 'HEAD', 'OPTIONS'])
const RESULTS = ['hit', 'miss', 'revalidated', 'stale', 'uncacheable'] as const

/** What is published for each request to an origin. */
interface OriginRequest {
  name: string | undefined
  status: number
  bytes: number
  ms: number
  failed: boolean
}

type Define = (
  name: string,
  help: string,
  ...labels: string[]
) => { name: string; help: string; labelNames: string[]; registers: Registry[] }
type Count = (line: Logged, bodyBytes: number) => void

/** They outlive reloads. Those of the cache and of origins are there once a site has one. */
export class Metrics {
  readonly #registry = new Registry()
  readonly #define: Define = (name, help, ...labels) => ({
    name: `serve_content_${name}`,
    help,
    labelNames: [...labels, 'site'],
    registers: [this.#registry],
  })
  readonly #countClient: Count
  #cache: ReturnType<typeof measureCache> | undefined
  #measuresOrigins = false

  constructor(server: Server) {
    this.#countClient = measureClients(this.#define, server)
  }

  follow(sites: Site[]): void {
    for (const { name, source } of sites) {
      if (source.cache) {
        this.#cache ??= measureCache(this.#define, source.cache)
        this.#cache.add(name)
      }
      if (REMOTE_KINDS.includes(source.kind) && !this.#measuresOrigins) {
        measureOrigin(this.#define)
        this.#measuresOrigins = true
      }
    }
  }

  count(line: Logged, bodyBytes: number): void {
    this.#countClient(line, bodyBytes)
    this.#cache?.count(line, bodyBytes)
  }

  snapshot(): Promise<Snapshot> {
    return this.#registry.getMetricsAsJSON()
  }
}

/** A gateway's only site has no name, and its series no such label. */
function of(site: string | undefined): { site?: string } {
  return site ? { site } : {}
}

function measureClients(metric: Define, server: Server): Count {
  const requests = new Counter(metric('requests_total', 'Requests answered', 'method', 'status'))
  const incomplete = fromZero(metric('incomplete_responses_total', 'Responses cut short by either side'))
  const bytes = fromZero(metric('sent_bytes_total', 'Bytes sent, headers included'))
  const duration = new Histogram({
    ...metric('request_duration_seconds', 'Time from request to last byte'),
    buckets: [0.001, 0.005, 0.025, 0.1, 0.5, 2.5, 10, 60, 600],
  })
  const connections = new Gauge(metric('open_connections', 'Client connections that are open'))
  duration.zero({})
  connections.set(0)
  sample(metric('resident_memory_bytes', 'Resident memory of the serving processes'), process.memoryUsage.rss)

  server.on('connection', (socket) => {
    connections.inc()
    socket.once('close', () => connections.dec())
  })
  return (line) => {
    const site = of(line.site)
    requests.inc({ method: METHODS.has(line.method) ? line.method : 'other', status: line.status, ...site })
    incomplete.inc(site, line.complete ? 0 : 1)
    bytes.inc(site, line.bytes)
    duration.observe(site, line.ms / 1000)
  }
}

/** The use of any site's cache is that of the engine, which they all share. */
function measureCache(metric: Define, cache: CachedStore): { add(site: string | undefined): void; count: Count } {
  const answers = new Counter(metric('cache_requests_total', 'Responses by how the cache served them', 'result'))
  const served = new Counter(metric('cache_served_bytes_total', 'Bytes of bodies in hits and stale answers'))
  sample(metric('cache_memory_bytes', 'Bytes that the caches hold in memory'), () => cache.usage().memory)
  // Each worker counts the whole folder.
  sample(
    { ...metric('cache_disk_bytes', 'Bytes that the cache holds on disk'), aggregator: 'max' },
    () => cache.usage().disk,
  )
  return {
    add(site) {
      for (const result of RESULTS) answers.inc({ result, ...of(site) }, 0)
      served.inc(of(site), 0)
    },
    count({ cache: status, site }, bodyBytes) {
      const result = status && resultOf(status)
      if (result) answers.inc({ result, ...of(site) })
      if (result === 'hit' || result === 'stale') served.inc(of(site), bodyBytes)
    },
  }
}

function resultOf(cacheStatus: string): (typeof RESULTS)[number] {
  const { forwarded, isStored, detail } = parseCacheStatus(cacheStatus)
  if (detail?.startsWith('stale-')) return 'stale'
  if (!forwarded) return 'hit'
  if (forwarded === 'stale' && isStored) return 'revalidated'
  return isStored || forwarded === 'partial' ? 'miss' : 'uncacheable'
}

function measureOrigin(metric: Define): void {
  const requests = new Counter(metric('origin_requests_total', 'Requests to the origin', 'status'))
  const errors = fromZero(metric('origin_errors_total', 'Those that failed, timed out or were cut'))
  const bytes = fromZero(metric('origin_received_bytes_total', 'Bytes of bodies received from the origin'))
  const duration = new Histogram({
    ...metric('origin_duration_seconds', 'Time until the origin answered'),
    buckets: [0.005, 0.025, 0.1, 0.25, 0.5, 1, 2.5, 10, 30],
  })
  duration.zero({})
  subscribe('fastify-serve-content:origin', (message) => {
    const request = message as OriginRequest
    const site = of(request.name)
    requests.inc({ status: request.status, ...site })
    errors.inc(site, request.failed ? 1 : 0)
    bytes.inc(site, request.bytes)
    duration.observe(site, request.ms / 1000)
  })
}

/** A counter that is there before anything has happened. */
function fromZero(configuration: ReturnType<Define>): Counter {
  const counter = new Counter(configuration)
  counter.inc(0)
  return counter
}

/** A gauge that is read when the metrics are. */
function sample(configuration: GaugeConfiguration<string>, read: () => number): void {
  const gauge: Gauge = new Gauge({ ...configuration, collect: () => gauge.set(read()) })
}

export function sum(snapshots: Snapshot[]): Registry {
  return AggregatorRegistry.aggregate(snapshots)
}

/** Adds what a dead worker had counted to `retired`, so that the sums never go down. */
export function retire(retired: Snapshot, last: Snapshot): Promise<Snapshot> {
  return sum([retired, last.filter(({ type }) => String(type) !== 'gauge')]).getMetricsAsJSON()
}

// The gateway's Prometheus metrics. This file is loaded only with --metrics-port, because prom-client is slow to
// import.
import { subscribe } from 'node:diagnostics_channel'
import type { Server } from 'node:http'
import { AggregatorRegistry, Counter, Gauge, type GaugeConfiguration, Histogram, Registry } from 'prom-client'
import { parseCacheStatus } from '../../core/http/cache-status.ts'
import type { CachedStore } from '../../index.ts'
import { REMOTE_KINDS } from '../config/flags.ts'
import type { Site } from '../gateway/sites.ts'
import type { AccessLogLine } from './trace.ts'

/** The metrics of one process, in a form that can be sent to another process. */
export type Snapshot = Awaited<ReturnType<Registry['getMetricsAsJSON']>>

/** The methods that get their own label value. The rest count as `other`, so that clients cannot create new series. */
const LABELLED_METHODS = new Set<unknown>(['GET', 'HEAD', 'OPTIONS'])
const CACHE_RESULTS = ['hit', 'miss', 'revalidated', 'stale', 'uncacheable'] as const

/** The message that the stores publish on a diagnostics channel for each request to an origin. */
interface OriginRequest {
  name: string | undefined
  status: number
  bytes: number
  ms: number
  failed: boolean
}

/**
 * Builds the prom-client configuration of a metric. It prefixes the name, adds a `site` label and sets the registry.
 */
type DefineMetric = (
  name: string,
  help: string,
  ...labels: string[]
) => { name: string; help: string; labelNames: string[]; registers: Registry[] }
type CountRequest = (line: AccessLogLine, bodyBytes: number) => void

/**
 * Collects the metrics of one process, and keeps their values when the settings are reloaded. The cache metrics are not
 * created until a site has a cache. The origin metrics are not created until a site has a remote source.
 */
export class Metrics {
  readonly #registry = new Registry()
  readonly #define: DefineMetric = (name, help, ...labels) => ({
    name: `serve_content_${name}`,
    help,
    labelNames: [...labels, 'site'],
    registers: [this.#registry],
  })
  readonly #countClient: CountRequest
  #cache: ReturnType<typeof measureCache> | undefined
  #hasOriginMetrics = false

  constructor(server: Server) {
    this.#countClient = measureClients(this.#define, server)
  }

  /** Creates the cache and origin metrics that `sites` need, unless they exist already. */
  addSites(sites: Site[]): void {
    const namedSources = sites.flatMap(({ name, sources }) => sources.map((source) => ({ name, source })))
    for (const { name, source } of namedSources) {
      if (source.cache) {
        this.#cache ??= measureCache(this.#define, source.cache)
        this.#cache.add(name)
      }
      if (REMOTE_KINDS.includes(source.kind) && !this.#hasOriginMetrics) {
        measureOrigin(this.#define)
        this.#hasOriginMetrics = true
      }
    }
  }

  /** Counts a request that has ended. */
  count(line: AccessLogLine, bodyBytes: number): void {
    this.#countClient(line, bodyBytes)
    this.#cache?.count(line, bodyBytes)
  }

  snapshot(): Promise<Snapshot> {
    return this.#registry.getMetricsAsJSON()
  }
}

/** Returns the `site` label of a metric. A site without a name, such as a gateway's only site, gets no label. */
function siteLabel(site: string | undefined): { site?: string } {
  return site ? { site } : {}
}

/** Creates the metrics of client requests and connections, and returns the function that counts a request. */
function measureClients(metric: DefineMetric, server: Server): CountRequest {
  const requests = new Counter(metric('requests_total', 'Requests answered', 'method', 'status'))
  const incomplete = counterFromZero(metric('incomplete_responses_total', 'Responses cut short by either side'))
  const bytes = counterFromZero(metric('sent_bytes_total', 'Bytes sent, headers included'))
  const duration = new Histogram({
    ...metric('request_duration_seconds', 'Time from request to last byte'),
    buckets: [0.001, 0.005, 0.025, 0.1, 0.5, 2.5, 10, 60, 600],
  })
  const connections = new Gauge(metric('open_connections', 'Client connections that are open'))
  duration.zero({})
  connections.set(0)
  sampledGauge(metric('resident_memory_bytes', 'Resident memory of the serving processes'), process.memoryUsage.rss)

  server.on('connection', (socket) => {
    connections.inc()
    socket.once('close', () => connections.dec())
  })
  return (line) => {
    const site = siteLabel(line.site)
    requests.inc({ method: LABELLED_METHODS.has(line.method) ? line.method : 'other', status: line.status, ...site })
    incomplete.inc(site, line.complete ? 0 : 1)
    bytes.inc(site, line.bytes)
    duration.observe(site, line.ms / 1000)
  }
}

/**
 * Creates the metrics of the cache. `cache` may belong to any site, because all sites share one underlying cache and
 * `usage()` reports its totals.
 */
function measureCache(
  metric: DefineMetric,
  cache: CachedStore,
): { add(site: string | undefined): void; count: CountRequest } {
  const responses = new Counter(metric('cache_requests_total', 'Responses by how the cache served them', 'result'))
  const served = new Counter(metric('cache_served_bytes_total', 'Bytes of bodies in hits and stale answers'))
  sampledGauge(metric('cache_memory_bytes', 'Bytes that the caches hold in memory'), () => cache.usage().memory)
  // Take the maximum across workers instead of the sum, because the workers share one cache folder and each worker
  // reports the size of the whole folder.
  sampledGauge(
    { ...metric('cache_disk_bytes', 'Bytes that the cache holds on disk'), aggregator: 'max' },
    () => cache.usage().disk,
  )
  return {
    add(site) {
      for (const result of CACHE_RESULTS) responses.inc({ result, ...siteLabel(site) }, 0)
      served.inc(siteLabel(site), 0)
    },
    count({ cache: status, site }, bodyBytes) {
      const result = status && cacheResultOf(status)
      if (result) responses.inc({ result, ...siteLabel(site) })
      if (result === 'hit' || result === 'stale') served.inc(siteLabel(site), bodyBytes)
    },
  }
}

/** Returns the value of the `result` label for a Cache-Status header. */
function cacheResultOf(cacheStatus: string): (typeof CACHE_RESULTS)[number] {
  const { forwarded, isStored, detail } = parseCacheStatus(cacheStatus)
  if (detail?.startsWith('stale-')) return 'stale'
  if (!forwarded) return 'hit'
  if (forwarded === 'stale' && isStored) return 'revalidated'
  return isStored || forwarded === 'partial' ? 'miss' : 'uncacheable'
}

/** Creates the metrics of origin requests, and feeds them from the diagnostics channel. */
function measureOrigin(metric: DefineMetric): void {
  const requests = new Counter(metric('origin_requests_total', 'Requests to the origin', 'status'))
  const errors = counterFromZero(metric('origin_errors_total', 'Those that failed, timed out or were cut'))
  const bytes = counterFromZero(metric('origin_received_bytes_total', 'Bytes of bodies received from the origin'))
  const duration = new Histogram({
    ...metric('origin_duration_seconds', 'Time until the origin answered'),
    buckets: [0.005, 0.025, 0.1, 0.25, 0.5, 1, 2.5, 10, 30],
  })
  duration.zero({})
  subscribe('fastify-serve-content:origin', (message) => {
    const request = message as OriginRequest
    const site = siteLabel(request.name)
    requests.inc({ status: request.status, ...site })
    errors.inc(site, request.failed ? 1 : 0)
    bytes.inc(site, request.bytes)
    duration.observe(site, request.ms / 1000)
  })
}

/** Creates a counter that is reported as 0 before its first increment, instead of being absent. */
function counterFromZero(configuration: ReturnType<DefineMetric>): Counter {
  const counter = new Counter(configuration)
  counter.inc(0)
  return counter
}

/** Creates a gauge that calls `read` each time the metrics are collected. */
function sampledGauge(configuration: GaugeConfiguration<string>, read: () => number): void {
  const gauge: Gauge = new Gauge({ ...configuration, collect: () => gauge.set(read()) })
}

/** Combines the metrics of several processes. */
export function sumSnapshots(snapshots: Snapshot[]): Registry {
  return AggregatorRegistry.aggregate(snapshots)
}

/** Adds an exited worker's counters and histograms to `totals`, so that the sums never go down. */
export function addExitedWorker(totals: Snapshot, lastSnapshot: Snapshot): Promise<Snapshot> {
  const withoutGauges = lastSnapshot.filter(({ type }) => String(type) !== 'gauge')
  return sumSnapshots([totals, withoutGauges]).getMetricsAsJSON()
}

// Loaded only with --metrics-port: prom-client is slow to import.

import { subscribe } from 'node:diagnostics_channel'
import type { Server } from 'node:http'
import { AggregatorRegistry, Counter, Gauge, type GaugeConfiguration, Histogram, Registry } from 'prom-client'
import type { CachedStore } from '../../index.ts'
import { REMOTE } from './flags.ts'
import { observe } from './logs.ts'
import type { OpenSource } from './source.ts'

/** The metrics of one process, in a form that can be sent to another. */
export type Snapshot = Awaited<ReturnType<Registry['getMetricsAsJSON']>>

const METHODS = new Set<unknown>(['GET', 'HEAD', 'OPTIONS'])
const RESULTS = ['hit', 'miss', 'revalidated', 'stale', 'uncacheable'] as const

/** What is published for each request to an origin. */
interface OriginRequest {
  status: number
  bytes: number
  ms: number
  failed: boolean
}

type Define = (name: string, help: string) => { name: string; help: string; registers: Registry[] }

export function measure(server: Server, { cache, kind }: OpenSource): () => Promise<Snapshot> {
  const registry = new Registry()
  const metric: Define = (name, help) => ({ name: `serve_content_${name}`, help, registers: [registry] })
  measureClients(metric, server)
  if (cache) measureCache(metric, server, cache)
  if (REMOTE.includes(kind)) measureOrigin(metric)
  return () => registry.getMetricsAsJSON()
}

function measureClients(metric: Define, server: Server): void {
  const requests = new Counter({ ...metric('requests_total', 'Requests answered'), labelNames: ['method', 'status'] })
  const incomplete = new Counter(metric('incomplete_responses_total', 'Responses cut short by either side'))
  const bytes = new Counter(metric('sent_bytes_total', 'Bytes sent, headers included'))
  const duration = new Histogram({
    ...metric('request_duration_seconds', 'Time from request to last byte'),
    buckets: [0.001, 0.005, 0.025, 0.1, 0.5, 2.5, 10, 60, 600],
  })
  const connections = new Gauge(metric('open_connections', 'Client connections that are open'))
  sample(metric('resident_memory_bytes', 'Resident memory of the serving processes'), process.memoryUsage.rss)

  server.on('connection', (socket) => {
    connections.inc()
    socket.once('close', () => connections.dec())
  })
  observe(server, (outcome) => {
    requests.inc({ method: METHODS.has(outcome.method) ? outcome.method : 'other', status: outcome.status })
    if (!outcome.complete) incomplete.inc()
    bytes.inc(outcome.bytes)
    duration.observe(outcome.ms / 1000)
  })
}

function measureCache(metric: Define, server: Server, cache: CachedStore): void {
  const answers = new Counter({
    ...metric('cache_requests_total', 'Responses by how the cache served them'),
    labelNames: ['result'],
  })
  for (const result of RESULTS) answers.inc({ result }, 0)
  observe(server, (outcome) => outcome.cache && answers.inc({ result: resultOf(outcome.cache) }))
  sample(metric('cache_memory_bytes', 'Bytes that the caches hold in memory'), () => cache.usage().memory)
  // Each worker counts the whole folder.
  sample(
    { ...metric('cache_disk_bytes', 'Bytes that the cache holds on disk'), aggregator: 'max' },
    () => cache.usage().disk,
  )
}

function resultOf(cacheStatus: string): (typeof RESULTS)[number] {
  const own = cacheStatus.slice(cacheStatus.lastIndexOf(',') + 1)
  if (own.includes('detail=stale-')) return 'stale'
  if (own.includes('; hit')) return 'hit'
  if (own.includes('fwd=stale; stored')) return 'revalidated'
  return own.includes('; stored') || own.includes('fwd=partial') ? 'miss' : 'uncacheable'
}

function measureOrigin(metric: Define): void {
  const requests = new Counter({ ...metric('origin_requests_total', 'Requests to the origin'), labelNames: ['status'] })
  const errors = new Counter(metric('origin_errors_total', 'Those that failed, timed out or were cut'))
  const bytes = new Counter(metric('origin_received_bytes_total', 'Bytes of bodies received from the origin'))
  const duration = new Histogram({
    ...metric('origin_duration_seconds', 'Time until the origin answered'),
    buckets: [0.005, 0.025, 0.1, 0.25, 0.5, 1, 2.5, 10, 30],
  })
  subscribe('fastify-serve-content:origin', (message) => {
    const request = message as OriginRequest
    requests.inc({ status: request.status })
    if (request.failed) errors.inc()
    bytes.inc(request.bytes)
    duration.observe(request.ms / 1000)
  })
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

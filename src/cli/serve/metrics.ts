// Loaded only with --metrics-port: prom-client is slow to import.
import type { Server } from 'node:http'
import { AggregatorRegistry, Counter, Gauge, Histogram, Registry } from 'prom-client'
import { observe } from './observe.ts'

/** The metrics of one process, in a form that can be sent to another. */
export type Snapshot = Awaited<ReturnType<Registry['getMetricsAsJSON']>>

const METHODS = new Set<unknown>(['GET', 'HEAD', 'OPTIONS'])

export function measure(server: Server): () => Promise<Snapshot> {
  const registry = new Registry()
  const metric = (name: string, help: string) => ({ name: `serve_content_${name}`, help, registers: [registry] })
  const requests = new Counter({ ...metric('requests_total', 'Requests answered'), labelNames: ['method', 'status'] })
  const incomplete = new Counter(metric('incomplete_responses_total', 'Responses cut short by either side'))
  const bytes = new Counter(metric('sent_bytes_total', 'Bytes sent, headers included'))
  const duration = new Histogram({
    ...metric('request_duration_seconds', 'Time from request to last byte'),
    buckets: [0.001, 0.005, 0.025, 0.1, 0.5, 2.5, 10, 60, 600],
  })
  const connections = new Gauge(metric('open_connections', 'Client connections that are open'))
  const memory = new Gauge(metric('resident_memory_bytes', 'Resident memory of the serving processes'))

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
  return () => {
    memory.set(process.memoryUsage.rss())
    return registry.getMetricsAsJSON()
  }
}

export function sum(snapshots: Snapshot[]): Registry {
  return AggregatorRegistry.aggregate(snapshots)
}

/** Adds what a dead worker had counted to `retired`, so that the sums never go down. */
export function retire(retired: Snapshot, last: Snapshot): Promise<Snapshot> {
  return sum([retired, last.filter(({ type }) => String(type) !== 'gauge')]).getMetricsAsJSON()
}

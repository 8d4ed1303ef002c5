// What the gateway tells of its requests, and the streams that it tells it to.

import type { IncomingMessage, Server, ServerResponse } from 'node:http'
import type { Config } from './config.ts'

/** A reader that falls this far behind loses lines, rather than the gateway its memory. */
const BACKLOG = 16 * 1024 * 1024

/** Writes log lines where it can. A full disk or a reader that has gone is no reason to stop serving. */
export function logStream(stream: NodeJS.WriteStream): { write(line: string): void } {
  stream.on('error', () => {})
  return {
    write(line) {
      if (stream.writableLength < BACKLOG) stream.write(line)
    },
  }
}

let errorLog: ReturnType<typeof logStream> | undefined

/** For a process that may have no app, in the form of an app's own log lines. */
export function warn({ logLevel }: Config, msg: string): void {
  if (logLevel === 'error' || logLevel === 'silent') return
  errorLog ??= logStream(process.stderr)
  errorLog.write(`${JSON.stringify({ level: 40, time: Date.now(), pid: process.pid, msg })}\n`)
}

/** Exits 0 once the access log is out, or its reader has had a second. */
export function exitAfterLogs(): void {
  setTimeout(() => process.exit(0), 1000)
  process.stdout.on('error', () => {}).write('', () => process.exit(0))
}

export interface Outcome {
  time: string
  client: string | undefined
  method: string | undefined
  url: string | undefined
  range: string | undefined
  /** 499 where the client left before an answer, as nginx logs it. */
  status: number
  /** Written to the connection, headers included. */
  bytes: number
  ms: number
  /** False for a response that was cut short, by either side. */
  complete: boolean
  /** The Cache-Status that was sent. */
  cache: string | undefined
}

/** Headers that are given to `writeHead`, as Fastify's are, can be read back only from the head as it went out. */
function cacheStatusOf(response: ServerResponse & { _header?: string | null }): string | undefined {
  return /\r\ncache-status: ([^\r]*)/.exec(response._header ?? '')?.[1]
}

/** Tells `listener` how each request ended. Fastify's onResponse hook would miss those that were cut short. */
export function observe(server: Server, listener: (outcome: Outcome) => void): void {
  const counted = new WeakMap<object, number>()
  server.prependListener('request', (request: IncomingMessage, response: ServerResponse) => {
    const { socket, method, url, headers } = request
    const client = socket.remoteAddress
    const start = performance.now()
    let complete = false
    let written: number | undefined
    // Ahead of the server's own listener, which lets a pipelined response start writing.
    response.prependListener('finish', () => {
      complete = !socket.destroyed
      written = socket.bytesWritten
    })
    response.on('close', () => {
      written ??= socket.bytesWritten
      const bytes = written - (counted.get(socket) ?? 0)
      counted.set(socket, written)
      const status = response.headersSent ? response.statusCode : 499
      const ms = Math.round((performance.now() - start) * 100) / 100
      listener({
        time: new Date().toISOString(),
        client,
        method,
        url,
        range: headers.range,
        status,
        bytes,
        ms,
        complete,
        cache: cacheStatusOf(response),
      })
    })
  })
}

// What the gateway notes of each request while it is served, and tells the access log and the metrics afterwards.
import { randomBytes } from 'node:crypto'
import { type IncomingMessage, ServerResponse } from 'node:http'
import { type Http2ServerRequest, Http2ServerResponse } from 'node:http2'
import { BlockList, isIP, isIPv6 } from 'node:net'
import { withoutSignature } from '../../core/http/url.ts'

export const TRACE = Symbol('trace')

export type Request = (IncomingMessage | Http2ServerRequest) & { [TRACE]?: Trace }
export type Response = TimedResponse | TimedHttp2Response

export interface Trace {
  id: string
  site: { name: string | undefined } | undefined
  originMs: number | undefined
  error: string | undefined
}

export class TimedResponse extends ServerResponse {
  headAt: number | undefined
  /** The head as it went out. Headers that are given to `writeHead`, as Fastify's are, can be read back only here. */
  declare _header?: string | null

  override writeHead(...head: [number, ...unknown[]]): this {
    this.headAt = performance.now()
    return super.writeHead(...(head as [number]))
  }
}

export class TimedHttp2Response extends Http2ServerResponse {
  headAt: number | undefined

  override writeHead(...head: [number, ...unknown[]]): this {
    this.headAt = performance.now()
    return super.writeHead(...(head as [number]))
  }
}

/** The proxies whose word on a request counts. */
export class Proxies {
  readonly #trusted: BlockList | undefined
  readonly #idPrefix = `${randomBytes(6).toString('hex')}-`
  #count = 0

  constructor(ranges: string[]) {
    this.#trusted = ranges.length > 0 ? new BlockList() : undefined
    for (const [address = '', bits] of ranges.map((range) => range.split('/'))) {
      this.#trusted?.addSubnet(address, Number(bits ?? (isIPv6(address) ? 128 : 32)), familyOf(address))
    }
  }

  idOf({ headers, socket }: Request): string {
    const given = headers['x-request-id']
    const counts = typeof given === 'string' && /^[!-~]{1,200}$/.test(given) && this.#trusts(socket.remoteAddress)
    return counts ? given : this.#idPrefix + (++this.#count).toString(36)
  }

  /** The nearest address that is no proxy of ours. What lies beyond it, anybody may have written. */
  clientOf({ headers, socket }: Request): string | undefined {
    let client = socket.remoteAddress
    for (const hop of String(headers['x-forwarded-for'] ?? '')
      .split(',')
      .reverse()) {
      const address = hop.trim().replace(/^\[(.*)\](:\d+)?$|^([\d.]+):\d+$/, '$1$3')
      if (!this.#trusts(client) || !isIP(address)) break
      client = address
    }
    return client
  }

  #trusts(address: string | undefined): boolean {
    return Boolean(address && this.#trusted?.check(address, familyOf(address)))
  }
}

function familyOf(address: string): 'ipv4' | 'ipv6' {
  return isIPv6(address) ? 'ipv6' : 'ipv4'
}

export function hostOf({ headers }: Request): string | undefined {
  return (headers[':authority'] as string | undefined) ?? headers.host
}

/** A line of the access log. */
export interface Logged {
  time: string
  id: string
  client: string | undefined
  host: string | undefined
  site: string | undefined
  method: string | undefined
  url: string
  range: string | undefined
  userAgent: string | undefined
  /** 499 where the client left before an answer, as nginx logs it. */
  status: number
  /** Written to the connection: with the headers, but for HTTP/2. */
  bytes: number
  ms: number
  ttfbMs: number | undefined
  originMs: number | undefined
  /** False for a response that was cut short, by either side. */
  complete: boolean
  /** The Cache-Status that was sent. */
  cache: string | undefined
  error: string | undefined
}

interface Sent {
  bytes: number
  headBytes: number
  complete: boolean
  cache: string | undefined
}

/** Tells `listener` how a request ended. Fastify's onResponse hook would miss those that were cut short. */
export function observe(
  request: Request,
  response: Response,
  trace: Trace,
  client: string | undefined,
  listener: (line: Logged, bodyBytes: number) => void,
): void {
  const { method, url = '', headers } = request
  const start = performance.now()
  const rounded = (ms: number): number => Math.round(ms * 100) / 100
  const report = ({ bytes, headBytes, complete, cache }: Sent): void => {
    const { headAt } = response
    const line = {
      time: new Date().toISOString(),
      id: trace.id,
      client,
      host: hostOf(request),
      site: trace.site?.name,
      method,
      url: withoutSignature(url),
      range: headers.range,
      userAgent: headers['user-agent'],
      status: headAt === undefined ? 499 : response.statusCode,
      bytes,
      ms: rounded(performance.now() - start),
      ttfbMs: headAt && rounded(headAt - start),
      originMs: trace.originMs && rounded(trace.originMs),
      complete,
      cache,
      error: trace.error,
    }
    listener(line, Math.max(bytes - headBytes, 0))
  }
  if (response instanceof TimedResponse) watchSocket(response, report)
  else watchStream(response, report)
}

/** The bytes of each connection that earlier responses have been charged with. */
const counted = new WeakMap<object, number>()

/** What to call for the pipelined responses of each connection that are still waiting for their turn. */
const pipelined = new WeakMap<object, Set<() => void>>()

/** Node.js does not close a pipelined response whose connection ends before its turn has come. */
function onceClosed(response: TimedResponse, listener: () => void): void {
  if (response.socket) {
    response.on('close', listener)
    return
  }
  const { socket } = response.req
  const waiting = pipelined.get(socket) ?? new Set()
  const finish = (each: () => void): unknown => waiting.delete(each) && each()
  if (!pipelined.has(socket)) socket.once('close', () => waiting.forEach(finish))
  pipelined.set(socket, waiting.add(listener))
  response.on('close', () => finish(listener))
}

function watchSocket(response: TimedResponse, report: (sent: Sent) => void): void {
  const { socket } = response.req
  let complete = false
  let written: number | undefined
  // Ahead of the server's own listener, which lets a pipelined response start writing.
  response.prependListener('finish', () => {
    complete = !socket.destroyed
    written = socket.bytesWritten
  })
  onceClosed(response, () => {
    // A TLS socket forgets the count when it closes.
    written ??= socket.bytesWritten ?? 0
    const bytes = Math.max(written - (counted.get(socket) ?? 0), 0)
    counted.set(socket, written)
    const head = response._header ?? ''
    report({ bytes, headBytes: head.length, complete, cache: /\r\ncache-status: ([^\r]*)/.exec(head)?.[1] })
  })
}

function watchStream(response: TimedHttp2Response, report: (sent: Sent) => void): void {
  const { stream } = response
  const { write } = stream
  let bytes = 0
  // V8 would make a function that is assigned straight to a property in its old heap, with all that it leads to.
  const writeCounted = (...args: [Buffer | string, ...unknown[]]): boolean => {
    bytes += Buffer.byteLength(args[0])
    return Reflect.apply(write, stream, args)
  }
  stream.write = writeCounted
  stream.on('close', () => {
    // A reset with NO_ERROR after the response was ended shows only in that its last write never finished.
    const complete = response.headAt !== undefined && !stream.aborted && !stream.rstCode && stream.writableFinished
    report({ bytes, headBytes: 0, complete, cache: response.getHeader('cache-status') })
  })
}

// The client's side of POST /purge, whose server is observe/monitor.ts. It splits a purge into requests, sends a request
// to one address, and explains every answer that does not confirm the purge.
import http, { type IncomingMessage } from 'node:http'
import https from 'node:https'
import { UsageError } from '../arguments.ts'
import { variableName } from '../config/flags.ts'

/** The timeout for connecting. It is short, because the address of a machine that has gone may never answer. */
const CONNECT_TIMEOUT_MS = 10_000
/** The timeout for a whole request. It is longer than the minute that a gateway gives its workers for a purge. */
const REQUEST_TIMEOUT_MS = 90_000
/** The size at which a body is full. A gateway takes 16 MiB, but a proxy in front of it often takes only 1 MiB. */
const MAX_BODY_BYTES = 1_000_000
/** The limit for the keys and prefixes in one query. Node.js allows a request's head 16 KiB, and nginx a line 8 KiB. */
const MAX_QUERY_BYTES = 7000
/** A gateway answers with one line, so a longer response is not read to its end. */
const MAX_RESPONSE_BYTES = 4096

/** Plain explanations for the error codes that mean that no server took the connection. */
const UNREACHABLE_REASONS = new Map<unknown, string>([
  ['ECONNREFUSED', 'nothing listens on that port'],
  ['EHOSTUNREACH', 'there is no route to that address'],
  ['ENETUNREACH', 'there is no route to that address'],
  ['EADDRNOTAVAIL', 'this machine cannot connect to that address'],
  ['EAFNOSUPPORT', 'this machine cannot connect to that address'],
])

/** The error for an address at which no server took the connection. */
export class UnreachableError extends Error {}

/** The query and the body of one request. */
export interface Batch {
  query: string
  body: Buffer
}

/** One address of a gateway. `url` gives the port, the path, the Host header and the name for TLS. */
interface Target {
  url: URL
  address: string
  token: string | undefined
}

/**
 * Splits a purge into requests that a gateway accepts. Keys go in the body, one on each line. A key that contains a
 * line break cannot, so it goes in the query, as prefixes do.
 */
export function toBatches(keys: string[], prefixes: string[], host: string | undefined): Batch[] {
  const hasLineBreak = (key: string): boolean => /[\r\n]/.test(key)
  const parameter = (name: string, value: string): string => String(new URLSearchParams({ [name]: value }))
  const parameters = [
    ...keys.filter(hasLineBreak).map((key) => parameter('key', key)),
    ...prefixes.map((prefix) => parameter('prefix', prefix)),
  ]
  if (parameters.some(({ length }) => length > MAX_QUERY_BYTES)) {
    throw new UsageError(`a prefix, or a key with a line break, may have ${MAX_QUERY_BYTES} bytes when URL-encoded`)
  }
  const lines = keys.filter((key) => !hasLineBreak(key))
  const hostParameters = host ? [parameter('host', host)] : []
  const toBatch = (inQuery: string[], inBody: string[]): Batch => ({
    query: [...hostParameters, ...inQuery].join('&'),
    // The body begins with an empty line. Otherwise a U+FEFF at the start of the first key would be dropped as a byte
    // order mark.
    body: Buffer.from(['', ...inBody].join('\n')),
  })
  return [
    ...groupBySize(lines, MAX_BODY_BYTES).map((group) => toBatch([], group)),
    ...groupBySize(parameters, MAX_QUERY_BYTES).map((group) => toBatch(group, [])),
  ]
}

/** Splits `texts` into groups of at most `maxBytes`, counting a separator for each. A longer text is a group alone. */
function groupBySize(texts: string[], maxBytes: number): string[][] {
  const groups: string[][] = []
  let room = 0
  for (const text of texts) {
    const size = Buffer.byteLength(text) + 1
    if (size > room) {
      groups.push([])
      room = maxBytes
    }
    groups.at(-1)?.push(text)
    room -= size
  }
  return groups
}

/** Sends one request, and resolves to the number of entries purged. Rejects unless a gateway has confirmed the purge. */
export async function sendBatch(target: Target, batch: Batch): Promise<number> {
  const { response, text } = await post(target, batch).catch((error) => Promise.reject(explainError(error)))
  const count = response.statusCode === 200 ? /^purged (\d+)\n$/.exec(text)?.[1] : undefined
  if (count === undefined) throw new Error(explainResponse(response, text, target.token))
  return Number(count)
}

/**
 * Resolves to the response and its text, which is empty if it is too long for a gateway's answer. The token goes only
 * to the given address: `node:http` follows no redirect, and a request with its own agent uses no proxy variable.
 */
function post(
  { url, address, token }: Target,
  { query, body }: Batch,
): Promise<{ response: IncomingMessage; text: string }> {
  const request = (url.protocol === 'https:' ? https : http).request({
    agent: false,
    method: 'POST',
    host: address,
    port: url.port,
    path: query ? `${url.pathname}?${query}` : url.pathname,
    headers: {
      // Node.js also takes the TLS server name from this header, and checks the certificate against it.
      host: url.host,
      'content-type': 'text/plain; charset=utf-8',
      // A server that refuses the request and closes at once would reset the connection under a long body, and its
      // answer would be lost.
      connection: 'keep-alive',
      ...(token && { authorization: `Bearer ${token}` }),
    },
  })
  const timers: NodeJS.Timeout[] = []
  return new Promise<{ response: IncomingMessage; text: string }>((resolve, reject) => {
    const failAfter = (timeoutMs: number, awaited: string): NodeJS.Timeout =>
      setTimeout(() => reject(new Error(`there was no ${awaited} within ${timeoutMs / 1000} s`)), timeoutMs)
    const connectTimer = failAfter(CONNECT_TIMEOUT_MS, 'connection')
    timers.push(connectTimer, failAfter(REQUEST_TIMEOUT_MS, 'answer'))
    request.on('socket', (socket) => socket.once('connect', () => clearTimeout(connectTimer)))
    request.on('response', (response) => readText(response).then((text) => resolve({ response, text }), reject))
    request.on('error', reject).end(body)
  }).finally(() => {
    for (const timer of timers) clearTimeout(timer)
    request.destroy()
  })
}

async function readText(response: IncomingMessage): Promise<string> {
  let bytes = Buffer.alloc(0)
  for await (const chunk of response) {
    bytes = Buffer.concat([bytes, chunk])
    if (bytes.length > MAX_RESPONSE_BYTES) return ''
  }
  return bytes.toString()
}

/** Replaces the common errors of a connection with ones that say what to do. */
function explainError(error: NodeJS.ErrnoException): Error {
  const { code = '' } = error
  const unreachable = UNREACHABLE_REASONS.get(code)
  if (unreachable) return new UnreachableError(unreachable)
  if (code === 'EPROTO' || code === 'ERR_SSL_WRONG_VERSION_NUMBER') {
    return new Error('the TLS handshake failed; the port of --metrics-port speaks plain http://')
  }
  if (code === 'ECONNRESET' || code === 'EPIPE' || code.startsWith('HPE_')) {
    return new Error('the connection ended without a whole HTTP answer; is this the port of --metrics-port?')
  }
  return error
}

/** Returns why a response is no confirmation of the purge. The result never contains the token. */
function explainResponse({ statusCode = 0, headers }: IncomingMessage, text: string, token?: string): string {
  if (statusCode === 401 && /^bearer/i.test(headers['www-authenticate'] ?? '')) {
    const name = variableName('purgeToken')
    return token ? `it refused the token in ${name}` : `it wants a token; set ${name}`
  }
  if (statusCode >= 300 && statusCode < 400) return `it answered ${statusCode}, and a redirect is not followed`
  if (statusCode === 405 || statusCode === 421) {
    return `it answered ${statusCode}, as the port for content does; name the port of --metrics-port`
  }
  // A gateway gives its reason as plain text. Another server might echo the request, and with it the token.
  const isReason = statusCode >= 400 && headers['content-type']?.startsWith('text/plain') && text.trim()
  if (isReason) return `it answered ${statusCode}: ${(token ? text.replaceAll(token, '[token]') : text).trim()}`
  return `it answered ${statusCode}, but not as a gateway does; is this the port of --metrics-port?`
}

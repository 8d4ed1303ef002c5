import { unescape as percentDecode } from 'node:querystring'
import type { Dispatcher } from 'undici'
import type { Abortable } from '../../content/abort.ts'
import { isPromise } from '../../content/bytes.ts'
import type { Awaitable } from '../../content/types.ts'
import { codeOf, OriginBusy } from '../../errors.ts'
import { parseHttpDate } from '../../http/dates.ts'
import type { OriginOptions } from './options.ts'
import { withoutQuery } from './paths.ts'
import { originFailure, type Timeouts, Transfer } from './transfer.ts'

export type Headers = Record<string, string>

/** Gives the headers that authorize a request for `path`, in place of the user's `headers`. */
export type Authorize = (path: string, headers: Headers) => Awaitable<Headers>

export const DEFAULT_TIMEOUT = 30_000
const DEFAULT_CONNECTIONS = 1024
const MOST_REDIRECTS = 5
const REDIRECTS = new Set([301, 302, 303, 307, 308])
const MISSING = new Set([404, 410, 414])
/** How it looks when the origin closed a kept-alive connection just as it was being reused. */
const DROPPED = new Set<unknown>(['UND_ERR_SOCKET', 'ECONNRESET', 'EPIPE'])
const ERROR_BODY = { bytes: 4096, timeout: 1000 }

interface Target {
  origin: string
  /** Already encoded. It never passes through a URL parser, which would resolve dot segments. */
  path: string
}

function isFolderOf(from: Target, to: Target): boolean {
  const [name, folder] = [from, to].map(({ path }) => percentDecode(withoutQuery(path)))
  return from.origin === to.origin && folder === `${name}/`
}

/** Makes GET requests to one origin: follows redirects, keeps time, and turns failures into errors with a status. */
export class OriginClient {
  readonly #origin: string
  readonly #options: OriginOptions
  readonly #headers: Headers
  readonly #authorize: Authorize | undefined
  readonly #trusted: Set<string>
  readonly #timeouts: Timeouts
  #agent: Awaitable<Dispatcher> | undefined

  constructor(origin: string, options: OriginOptions, authorize?: Authorize) {
    this.#origin = origin
    this.#options = options
    this.#headers = Object.fromEntries(
      Object.entries(options.headers ?? {}).map(([name, value]) => [name.toLowerCase(), value]),
    )
    this.#authorize = authorize
    const { firstByteTimeout = DEFAULT_TIMEOUT, idleTimeout = DEFAULT_TIMEOUT } = options
    this.#timeouts = { firstByteTimeout, idleTimeout }
    this.#trusted = new Set([origin, ...(options.redirectOrigins ?? []).map((url) => new URL(url).origin)])
  }

  /** The answer if it is 200, 206, 304, 412 or 416, `undefined` if the object is missing, or that it is a folder. */
  async get(path: string, headers: Headers, context?: Abortable): Promise<Transfer | 'folder' | undefined> {
    let target: Target = { origin: this.#origin, path }
    for (let redirects = 0; ; redirects++) {
      const transfer = await this.#send(target, headers, context)
      const { status } = transfer
      if (status === 200 || status === 206 || status === 304 || status === 412 || status === 416) return transfer
      if (!REDIRECTS.has(status) || !transfer.header('location')) return this.#reject(transfer)
      transfer.close()
      if (redirects === MOST_REDIRECTS)
        throw originFailure(`${transfer.label} redirected more than ${MOST_REDIRECTS} times`)
      const next = this.#follow(target, transfer)
      // Following this would pass on the origin's own listing, or an index whose relative links are broken.
      if (isFolderOf(target, next)) return 'folder'
      target = next
    }
  }

  /** Ends all transfers. A later request makes new connections. */
  async close(): Promise<void> {
    const agent = this.#agent
    this.#agent = undefined
    await (await agent)?.destroy()
  }

  #follow(from: Target, transfer: Transfer): Target {
    const [location, base] = [transfer.header('location') ?? '', from.origin + from.path]
    const url = URL.canParse(location, base) ? new URL(location, base) : undefined
    // The base URL's query is a credential like the headers.
    if (url?.origin === this.#origin && from.origin === this.#origin)
      url.search ||= from.path.slice(withoutQuery(from.path).length)
    if (url && this.#trusted.has(url.origin)) return { origin: url.origin, path: url.pathname + url.search }
    throw originFailure(`${transfer.label} redirected to ${url?.origin ?? 'no URL'}, which is not in redirectOrigins`)
  }

  async #reject(transfer: Transfer): Promise<undefined> {
    const { status, label } = transfer
    if (MISSING.has(status)) return void transfer.close()
    // S3 and its kin name the cause in the body. Nothing else of the body is kept.
    const body = await transfer
      .text(ERROR_BODY.bytes, { signal: AbortSignal.timeout(ERROR_BODY.timeout) })
      .catch(() => '')
    const code = /<Code>(\w{1,64})<\/Code>/.exec(body)?.[1]
    if (status === 403 && this.#options.forbiddenAsMissing && (code ?? 'AccessDenied') === 'AccessDenied')
      return undefined
    const region = transfer.header('x-amz-bucket-region')
    const reason = `${label} answered ${status}${code ? ` ${code}` : ''}${region ? ` (the bucket is in ${region})` : ''}`
    if (status !== 503 && status !== 429) throw Object.assign(originFailure(reason), { originStatus: status })
    const retryAfter = transfer.header('retry-after') ?? ''
    const headers = /^\d+$/.test(retryAfter) || parseHttpDate(retryAfter) ? { 'retry-after': retryAfter } : {}
    throw Object.assign(new OriginBusy({ cause: new Error(reason) }), { headers, originStatus: status })
  }

  async #send(target: Target, headers: Headers, context: Abortable | undefined, mayRetry = true): Promise<Transfer> {
    const transfer = new Transfer(`GET ${target.origin}${withoutQuery(target.path)}`, this.#timeouts)
    this.#dispatch(target, headers, transfer).catch((error) => transfer.onResponseError(undefined, error))
    try {
      await transfer.answered(context)
      return transfer
    } catch (error) {
      if (mayRetry && DROPPED.has(codeOf(transfer.failure))) return this.#send(target, headers, context, false)
      throw error
    }
  }

  async #dispatch({ origin, path }: Target, headers: Headers, transfer: Transfer): Promise<void> {
    const dispatcher = this.#options.dispatcher ?? this.#ownAgent()
    const credentials =
      origin !== this.#origin ? {} : this.#authorize ? await this.#authorize(path, this.#headers) : this.#headers
    const all = Object.assign({ 'accept-encoding': 'identity' }, credentials, headers)
    const ready = isPromise(dispatcher) ? await dispatcher : dispatcher
    ready.dispatch({ origin, path, method: 'GET', headers: all, headersTimeout: 0, bodyTimeout: 0 }, transfer)
  }

  /** undici takes a tenth of a second to load, which apps that serve only files should not pay. */
  #ownAgent(): Awaitable<Dispatcher> {
    this.#agent ??= import('undici').then(({ Agent }) => {
      const { connections = DEFAULT_CONNECTIONS } = this.#options
      // The connect timer only tidies up: it must not fire before the first-byte timer has.
      const agent = new Agent({ connections, connectTimeout: this.#timeouts.firstByteTimeout + 1000 })
      if (this.#agent) this.#agent = agent
      return agent
    })
    return this.#agent
  }
}

// Answers the requests on `--http-port`, the plain port beside the HTTPS port. It serves the challenges with which an
// ACME client such as certbot proves control of a host, and redirects everything else to HTTPS. It serves no content.
import { X509Certificate } from 'node:crypto'
import { readFile, stat } from 'node:fs/promises'
import { join } from 'node:path'
import { pathOf } from '../../core/http/url.ts'
import { describeError } from '../arguments.ts'
import { certificateFinder, coversHost } from '../config/certificate.ts'
import type { Config } from '../config/config.ts'
import { hostFinder } from '../config/hosts.ts'
import { log } from '../observe/logs.ts'
import { type Request, type Response, TRACE } from '../observe/trace.ts'
import { sendMisdirected, sendRawError } from './error-pages.ts'
import { isLoopback } from './listen.ts'

const CHALLENGE_FOLDER = '/.well-known/acme-challenge/'
/** The token of a challenge is base64url (RFC 8555, section 8.1), so it cannot name a file in another folder. */
const TOKEN = /^[\w-]{1,255}$/
/** A challenge file has about 90 bytes. A file above this limit is not a challenge, and is not served. */
const MAX_CHALLENGE_BYTES = 4096
/**
 * Matches a Host header, and captures the host without its port. The host goes into a URL, so it must have no character
 * that could end it early. `evil.test/.example.org` would otherwise match the wildcard `*.example.org`.
 */
const HOST_HEADER = /^([\w-]+(?:\.[\w-]+)*|\[[\da-f:.]+\])\.?(?::\d*)?$/
const DEFAULT_HTTPS_PORT = 443

/** The request handler of the plain port, for one reading of the settings. */
export class HttpPort {
  readonly #config: Config
  readonly #findSites: (host: string) => { hosts: string[] }[]
  readonly #defaultCertificate: X509Certificate | undefined

  constructor(config: Config) {
    const pem = certificateFinder(config.certificates)(undefined)?.pem
    this.#config = config
    this.#findSites = hostFinder(config.sites)
    this.#defaultCertificate = pem && new X509Certificate(pem.cert)
  }

  /** Responds to one request. `httpsPort` is the port that the gateway really listens on, even with `--port 0`. */
  handle(request: Request, response: Response, httpsPort: number): void {
    const { method, url = '/', headers } = request
    const { acmeWebroot } = this.#config
    const isRead = method === 'GET' || method === 'HEAD'
    // A client that takes us for a proxy sends a whole URL.
    const target = url.replace(/^[a-z]+:\/\/[^/?#]*/i, '').replace(/^\/?/, '/')
    if (acmeWebroot && isRead && target.startsWith(CHALLENGE_FOLDER)) {
      void this.#sendChallenge(request, response, acmeWebroot, pathOf(target).slice(CHALLENGE_FOLDER.length))
      return
    }
    const host = HOST_HEADER.exec(headers.host?.toLowerCase() ?? '')?.[1]
    if (!host || !this.#isOwnHost(host, request)) {
      sendMisdirected(request, response)
      return
    }
    const port = httpsPort === DEFAULT_HTTPS_PORT ? '' : `:${httpsPort}`
    // Old clients do not follow a 308, so only the methods that a 301 would turn into GET get one.
    response.writeHead(isRead ? 301 : 308, { location: `https://${host}${port}${target}`, 'content-length': 0 }).end()
  }

  /**
   * Returns whether a redirect to `host` leads back to this gateway. A site without hosts serves any name at all, so for
   * such a site, only the names in the default certificate and the address that the client connected to count.
   */
  #isOwnHost(host: string, { socket }: Request): boolean {
    const [site] = this.#findSites(host)
    if (!site) return false
    if (site.hosts.length > 0) return true
    const address = socket.localAddress?.replace(/^::ffff:/, '') ?? ''
    if (host === address || host === `[${address}]` || (host === 'localhost' && isLoopback(address))) return true
    return this.#defaultCertificate !== undefined && coversHost(this.#defaultCertificate, host)
  }

  /**
   * Sends the challenge file for `token`. Any host may ask for it, because the certificate for a new host has to be
   * issued before the gateway can know that host from its certificate.
   */
  async #sendChallenge(request: Request, response: Response, webroot: string, token: string): Promise<void> {
    const file = join(webroot, CHALLENGE_FOLDER, token)
    try {
      const stats = TOKEN.test(token) ? await stat(file) : undefined
      if (stats?.isFile() && stats.size <= MAX_CHALLENGE_BYTES) {
        const body = await readFile(file)
        const headers = { 'content-type': 'text/plain', 'content-length': body.length, 'cache-control': 'no-store' }
        response.writeHead(200, { ...headers, 'x-content-type-options': 'nosniff' }).end(body)
        return
      }
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'ENOENT') {
        log(this.#config, 'error', `cannot read an ACME challenge: ${describeError(error)}`, { id: request[TRACE]?.id })
        sendRawError(request, response, 500, 'The challenge cannot be read')
        return
      }
    }
    sendRawError(request, response, 404, 'There is no such challenge')
  }
}

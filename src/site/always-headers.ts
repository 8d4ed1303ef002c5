// Collects the headers that go on every response to a site's request, whether it is content, a redirect or an error. A
// timeout may start the response at any moment, so the headers are computed from whatever is known at that point.

import { LIFETIME_HEADER } from '../core/http/cache-control.ts'
import { withVary } from '../core/http/negotiation.ts'
import type { AlwaysHeaders } from '../core/response/sender.ts'
import { CONTENT_HEADER, type HeaderRules } from './header-rules.ts'
import type { ServeContentOptions } from './options.ts'
import type { SiteRules } from './site-files.ts'

interface HeaderSettings {
  options: ServeContentOptions
  /** The `headers` option. */
  headers: HeaderRules | undefined
}

/** Collects, for one request, the headers that are sent whether the response is content, a redirect or an error. */
export class SiteHeaders implements AlwaysHeaders {
  readonly #site: HeaderSettings
  /**
   * The paths (store keys) that header rules are matched against: first the requested path, then the path of the file
   * that is served. For example, a request for `/` gets the rules for `/` and the rules for `index.html`.
   */
  #keys: string[] = []
  #rules: SiteRules | undefined
  #isPrivate: boolean
  /**
   * The headers that were recorded while the request was resolved: Cache-Status, WWW-Authenticate and Vary. A header
   * rule can replace Cache-Status or WWW-Authenticate, but can only add to Vary.
   */
  #noted: Map<string, string> | undefined

  constructor(site: HeaderSettings) {
    this.#site = site
    this.#isPrivate = Boolean(site.options.linkSecret)
  }

  /** Whether the response depends on a signed link or a password, and so must stay out of shared caches. */
  get isPrivate(): boolean {
    return this.#isPrivate
  }

  markPrivate(): void {
    this.#isPrivate = true
  }

  /**
   * Sets the paths that header rules are matched against: the requested path, and the served file's path if it differs.
   */
  useKeys(...keys: string[]): void {
    this.#keys = keys
  }

  useRules(rules: SiteRules | undefined): void {
    this.#rules = rules
  }

  note(name: 'cache-status' | 'www-authenticate', value: string): void {
    this.#noted ??= new Map()
    this.#noted.set(name, value)
  }

  /** Adds request header fields to the response's Vary. */
  vary(...fields: string[]): void {
    this.#noted ??= new Map()
    this.#noted.set('vary', fields.reduce(withVary, this.#noted.get('vary') ?? ''))
  }

  /** Returns the headers by their lower-case names. The `headers` option overrides the `_headers` file. */
  toMap(): Map<string, string> | undefined {
    const { options, headers: optionRules } = this.#site
    const fileHeaders = this.#rules?.headers.blocks.size ? this.#rules.headers.headersFor(this.#keys) : undefined
    if (!fileHeaders && !optionRules && !this.#isPrivate && !options.preCompressed) return this.#noted

    const optionHeaders = this.#keys.length > 0 ? optionRules?.alwaysHeadersFor(this.#keys) : undefined
    const ruleHeaders = [...(fileHeaders ?? []), ...(optionHeaders ?? [])]
    const headers = new Map([...(this.#noted ?? []), ...ruleHeaders.filter(([name]) => !CONTENT_HEADER.test(name))])
    const vary = [this.#noted?.get('vary'), headers.get('vary'), options.preCompressed && 'Accept-Encoding']
    if (vary.some(Boolean)) headers.set('vary', vary.filter(Boolean).join(', '))
    if (!this.#isPrivate) return headers

    // Remove every header that grants a lifetime, so that no rule can put a private response in a shared cache.
    for (const name of headers.keys()) {
      if (LIFETIME_HEADER.test(name)) headers.delete(name)
    }
    headers.set('cache-control', 'private, no-cache')
    return headers
  }
}

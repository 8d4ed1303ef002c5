// Gathers what a request to a site has decided about the headers that go on any answer: content, a redirect or an error.
// A timeout may answer at any moment, so they are worked out from whatever is known when the answer begins.
import { LIFETIME_HEADER } from '../core/http/cache-control.ts'
import { withVary } from '../core/http/negotiation.ts'
import type { AlwaysHeaders } from '../core/response/sender.ts'
import { type HeaderRules, OF_CONTENT } from './header-rules.ts'
import type { ServeContentOptions } from './options.ts'
import type { SiteRules } from './site-files.ts'

interface HeaderSettings {
  options: ServeContentOptions
  /** The `headers` option. */
  headers: HeaderRules | undefined
}

export class SiteHeaders implements AlwaysHeaders {
  readonly #site: HeaderSettings
  /** The key that was asked for, and then the one that answers, since the rules for `index.html` apply to `/` too. */
  #keys: string[] = []
  #rules: SiteRules | undefined
  #isPrivate: boolean
  /** The headers that follow from how the request was resolved. A rule of the same name outranks them. */
  #noted: Map<string, string> | undefined

  constructor(site: HeaderSettings) {
    this.#site = site
    this.#isPrivate = Boolean(site.options.linkSecret)
  }

  /** Whether the answer depends on a signed link or a password, and so must stay out of shared caches. */
  get isPrivate(): boolean {
    return this.#isPrivate
  }

  markPrivate(): void {
    this.#isPrivate = true
  }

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

  /** Notes that the answer depends on these headers of the request. */
  vary(...fields: string[]): void {
    this.#noted ??= new Map()
    this.#noted.set('vary', fields.reduce(withVary, this.#noted.get('vary') ?? ''))
  }

  toMap(): Map<string, string> | undefined {
    const { options, headers: ofOption } = this.#site
    const ofFile = this.#rules?.headers.blocks.size ? this.#rules.headers.headersFor(this.#keys) : undefined
    if (!ofFile && !ofOption && !this.#isPrivate && !options.preCompressed) return this.#noted

    const ofRules = [...(ofFile ?? []), ...(this.#keys.length > 0 && ofOption ? ofOption.standing(this.#keys) : [])]
    const headers = new Map([...(this.#noted ?? []), ...ofRules.filter(([name]) => !OF_CONTENT.test(name))])
    const vary = [this.#noted?.get('vary'), headers.get('vary'), options.preCompressed && 'Accept-Encoding']
    if (vary.some(Boolean)) headers.set('vary', vary.filter(Boolean).join(', '))
    if (!this.#isPrivate) return headers
    for (const name of headers.keys()) if (LIFETIME_HEADER.test(name)) headers.delete(name)
    return headers.set('cache-control', 'private, no-cache')
  }
}

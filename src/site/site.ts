import type { Store } from '../content/types.ts'
import { SniffCaches } from '../content/versions.ts'
import type { Settings } from '../response/options.ts'
import { Backend } from './backend.ts'
import { HeaderRules } from './headers.ts'
import type { ServeContentOptions } from './options.ts'

/** One registration's stores and options, in the form in which each request uses them. */
export class Site {
  readonly options: ServeContentOptions
  readonly settings: Settings
  readonly backends: Backend[]
  readonly indexes: string[]
  /** Each with its dot. */
  readonly extensions: string[]
  readonly headers: HeaderRules | undefined
  /** The keys of these pages. */
  readonly fallback: string | undefined
  readonly notFound: string | undefined
  /** For stores whose content brings none. */
  readonly sniffCaches = new SniffCaches()

  constructor(options: ServeContentOptions, settings: Settings) {
    const { index = true, extensions } = options
    this.options = options
    this.settings = settings
    this.headers = options.headers && new HeaderRules(options.headers)
    this.fallback = options.fallback?.replace(/^\//, '')
    this.notFound = options.notFound?.replace(/^\//, '')
    this.backends = Backend.all(options)
    this.indexes = index === true ? ['index.html'] : [index || []].flat()
    this.extensions = [extensions || []].flat().map((extension) => extension.replace(/^\.?/, '.'))
  }

  get stores(): Store[] {
    return this.backends.map(({ store }) => store)
  }
}

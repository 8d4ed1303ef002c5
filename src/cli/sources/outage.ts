// Treats a local source that has disappeared as an outage. To a store, a missing folder looks like an empty one, so
// clients and CDNs would get 404 as if everything had been deleted. They get 503 instead, until the source is back.
import { resolve } from 'node:path'
import createError from '@fastify/error'
import type { Store } from '../../index.ts'
import { findLocalDisk, type LocalDisk } from '../../stores/shared/local-disk.ts'
import { statPath } from '../../stores/shared/open-file.ts'
import { describeError } from '../arguments.ts'
import type { SourceKind } from '../config/flags.ts'

const RETRY_AFTER_SECONDS = 5

/** The error for a request during an outage. Its message reaches the client, so it names no path. */
export const SourceUnavailable = createError(
  'FST_CONTENT_SOURCE_UNAVAILABLE',
  'The content is unavailable for now',
  503,
)

/** Thrown when a local source does not exist at the time that it is opened. */
export class MissingSource extends Error {
  /** The kind of source, guessed from its name because the source itself is missing. */
  readonly kind: SourceKind

  constructor(message: string, kind: SourceKind) {
    super(message)
    this.kind = kind
  }
}

/** An open source on the local file system. */
export interface LocalSource {
  store: Store
  /** A path that exists for as long as the source does. */
  presencePath: string
}

export interface WatchOptions {
  /** The store's `id`, for use when the source is missing at startup and so cannot supply its own id. */
  id: string | undefined
  /** Tries again to open a source that was missing at startup. */
  open(): Promise<LocalSource>
  /**
   * Whether `stat` may be called synchronously to check that the source still exists. This applies only to a source on
   * a fast local disk.
   */
  inlineReads: boolean
  /** Called once when an outage begins, and again only if its reason changes. */
  onOutage(reason: string): void
  onRecovery(): void
}

/**
 * Returns a store that serves the local source `initial`. While the source is missing, the store fails requests with
 * 503 and reports the outage to `onOutage`. If the source is missing from the start, `initial` is a `MissingSource`,
 * and each request tries to open the source until one succeeds.
 */
export function watchedStore(initial: LocalSource | MissingSource, options: WatchOptions): Store {
  const watch = new SourceWatch(initial, options)
  return {
    id: watch.source?.store.id ?? options.id,
    open: (key, context) => watch.runQuery((store) => store.open(key, context)),
    browse: (folder, context) => watch.runQuery((store) => store.browse?.(folder, context)),
    variantOf: (key, request) => watch.source?.store.variantOf?.(key, request),
    close: () => watch.close(),
  }
}

/** Tracks whether one local source is present. */
class SourceWatch {
  source: LocalSource | undefined
  readonly #options: WatchOptions
  #opening: Promise<LocalSource> | undefined
  /**
   * The local disk that holds the source, if that disk is known. The check for the source's existence can then call
   * `stat` synchronously instead of in the thread pool.
   */
  #disk: LocalDisk | undefined
  #hasLookedUpDisk = false
  /** The reason for the current outage, or `undefined` while the source is present. */
  #outageReason: string | undefined

  constructor(initial: LocalSource | MissingSource, options: WatchOptions) {
    this.#options = options
    if (initial instanceof MissingSource) this.#recordOutage(initial.message)
    else this.source = initial
  }

  /**
   * Runs `query` on the store, and throws the 503 error if the source is gone. Normally the source's existence is
   * checked only after the query finds nothing or fails. During an outage, the check also runs before the query.
   */
  async runQuery<Found>(
    query: (store: Store) => Promise<Found | undefined> | Found | undefined,
  ): Promise<Found | undefined> {
    const source = this.source ?? (await this.#open())
    if (this.#outageReason) await this.#requirePresence(source)
    let found: Found | undefined
    try {
      found = await query(source.store)
    } catch (error) {
      await this.#requirePresence(source)
      throw error
    }
    if (!found) await this.#requirePresence(source)
    return found
  }

  async close(): Promise<void> {
    await this.#opening?.catch(() => {})
    await this.source?.store.close?.()
  }

  /** Tries to open a source that was missing. Concurrent requests share one attempt. */
  async #open(): Promise<LocalSource> {
    this.#opening ??= this.#options.open()
    try {
      this.source = await this.#opening
      return this.source
    } catch (error) {
      this.#opening = undefined
      throw this.#recordOutage(describeError(error))
    }
  }

  /** Throws the 503 error if the source is gone. Otherwise ends the current outage, if there is one. */
  async #requirePresence({ presencePath }: LocalSource): Promise<void> {
    let device: bigint | undefined
    try {
      device = (await statPath(presencePath, this.#disk))?.dev
    } catch (error) {
      throw this.#recordOutage(`${presencePath} cannot be reached: ${describeError(error)}`)
    }
    if (device === undefined) throw this.#recordOutage(`${presencePath} is missing, or may not be read`)
    if (this.#outageReason) this.#options.onRecovery()
    this.#outageReason = undefined
    if (this.#hasLookedUpDisk || !this.#options.inlineReads) return
    this.#hasLookedUpDisk = true
    this.#disk = await findLocalDisk(resolve(presencePath), device)
  }

  /** Records an outage, and returns the error for the request that ran into it. */
  #recordOutage(reason: string): Error {
    if (reason !== this.#outageReason) this.#options.onOutage(reason)
    this.#outageReason = reason
    // Forget the disk, because the source may come back on a different one.
    this.#disk = undefined
    this.#hasLookedUpDisk = false
    return Object.assign(new SourceUnavailable(), { headers: { 'retry-after': String(RETRY_AFTER_SECONDS) } })
  }
}

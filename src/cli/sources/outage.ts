// Turns a local source that has gone into an outage. A store takes a missing folder for one without files, so clients
// and CDNs would be told with 404 that everything has been deleted. They get 503 instead, until the source is back.
import { resolve } from 'node:path'
import createError from '@fastify/error'
import type { Store } from '../../index.ts'
import { findLocalDisk, type LocalDisk } from '../../stores/shared/local-disk.ts'
import { statPath } from '../../stores/shared/open-file.ts'
import { describeError } from '../arguments.ts'
import type { SourceKind } from '../config/flags.ts'

const RETRY_AFTER_SECONDS = 5

/** What a request gets during an outage. Its message reaches the client, and so names no path. */
export const SourceUnavailable = createError(
  'FST_CONTENT_SOURCE_UNAVAILABLE',
  'The content is unavailable for now',
  503,
)

/** Thrown where a local source is to be opened and is not there. */
export class MissingSource extends Error {
  /** What the source is, to judge by its name. */
  readonly kind: SourceKind

  constructor(message: string, kind: SourceKind) {
    super(message)
    this.kind = kind
  }
}

/** A source on this machine that has been opened. */
export interface LocalSource {
  store: Store
  /** A path that exists for as long as the source does. */
  landmark: string
}

export interface WatchOptions {
  /** The id of the store, for a source that is missing at first. */
  id: string | undefined
  /** Opens the source, if it was missing at first. */
  open(): Promise<LocalSource>
  /** Whether a look at a quick, local disk may be taken on the event loop. */
  inlineReads: boolean
  /** Called once when an outage begins, and again only if its reason changes. */
  onOutage(reason: string): void
  onRecovery(): void
}

/** The store of `first`, or of the source that takes its place, with every outage reported and answered with 503. */
export function watchedStore(first: LocalSource | MissingSource, options: WatchOptions): Store {
  const watch = new SourceWatch(first, options)
  return {
    id: watch.source?.store.id ?? options.id,
    open: (key, context) => watch.ask((store) => store.open(key, context)),
    browse: (folder, context) => watch.ask((store) => store.browse?.(folder, context)),
    variantOf: (key, request) => watch.source?.store.variantOf?.(key, request),
    close: () => watch.close(),
  }
}

class SourceWatch {
  source: LocalSource | undefined
  readonly #options: WatchOptions
  #opening: Promise<LocalSource> | undefined
  #disk: LocalDisk | undefined
  #hasSoughtDisk = false
  /** The reason of the current outage. */
  #outage: string | undefined

  constructor(first: LocalSource | MissingSource, options: WatchOptions) {
    this.#options = options
    if (first instanceof MissingSource) this.#noteOutage(first.message)
    else this.source = first
  }

  /** What `query` finds in the store. Outside an outage, only a miss or a failure costs a look at the source itself. */
  async ask<Found>(
    query: (store: Store) => Promise<Found | undefined> | Found | undefined,
  ): Promise<Found | undefined> {
    const source = this.source ?? (await this.#open())
    if (this.#outage) await this.#requirePresence(source)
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

  /** Requests that come at the same time share one attempt. */
  async #open(): Promise<LocalSource> {
    this.#opening ??= this.#options.open()
    try {
      this.source = await this.#opening
      return this.source
    } catch (error) {
      this.#opening = undefined
      throw this.#noteOutage(describeError(error))
    }
  }

  async #requirePresence({ landmark }: LocalSource): Promise<void> {
    let device: bigint | undefined
    try {
      device = (await statPath(landmark, this.#disk))?.dev
    } catch (error) {
      throw this.#noteOutage(`${landmark} cannot be reached: ${describeError(error)}`)
    }
    if (device === undefined) throw this.#noteOutage(`${landmark} is missing, or may not be read`)
    if (this.#outage) this.#options.onRecovery()
    this.#outage = undefined
    if (this.#hasSoughtDisk || !this.#options.inlineReads) return
    this.#hasSoughtDisk = true
    this.#disk = await findLocalDisk(resolve(landmark), device)
  }

  /** Gives the error for the request that met the outage. */
  #noteOutage(reason: string): Error {
    if (reason !== this.#outage) this.#options.onOutage(reason)
    this.#outage = reason
    // The source may come back on another disk.
    this.#disk = undefined
    this.#hasSoughtDisk = false
    return Object.assign(new SourceUnavailable(), { headers: { 'retry-after': String(RETRY_AFTER_SECONDS) } })
  }
}

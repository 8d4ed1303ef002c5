import { parse as parseDuration } from '@lukeed/ms'
import type { FastifyRequest } from 'fastify'
import { aBoolean, aFunction, checkOption, oneOf, type Rules } from '../../util/option-rules.ts'
import type { StreamMetadata } from '../content/sources.ts'
import type { AnyContent, ByteStream, OpenContext, OwnContent, ReadContext } from '../content/types.ts'
import { type CustomTypes, toCustomTypes } from '../media-type/named.ts'
import type { Compressor } from './compressor.ts'

/** What an app may hold. `undefined` and `null` are a miss. */
export type HeldSource =
  AnyContent | OwnContent | Uint8Array | ArrayBuffer | Blob | ByteStream | Response | undefined | null

/** What `sendContent` takes. A function gets the context to pass on to a store, so that it fetches only what is needed. */
export type Source = Eventual<HeldSource> | ((context: OpenContext & ReadContext) => Eventual<HeldSource>)

type Eventual<Value> = Value | PromiseLike<Value>

/** How a response went. */
export interface Outcome {
  /** 499 where the client left before any answer. */
  status: number
  /** Those of the body that were handed to the connection. */
  bytes: number
  /** Whether all of the answer went out. */
  complete: boolean
  /** Only where the source failed. */
  error?: Error
}

export type OnDone = (outcome: Outcome, request: FastifyRequest) => unknown

export interface ResponseOptions {
  /** How long clients may reuse a response without asking: milliseconds, or a text such as `'30d'`. At most a year. */
  maxAge?: number | string
  /** With `maxAge`: stops browsers from revalidating on reload. For URLs whose content never changes. */
  immutable?: boolean
  /**
   * What may run no script: HTML, SVG and XML that neither its stored type nor its name declared (`'sniffed'`, the
   * default), everything that is not known to be inert (`'always'`, for untrusted uploads), or nothing (`'never'`).
   */
  sandbox?: 'sniffed' | 'always' | 'never'
  /** Is called once when a response with content is over. That of the plugin is called too. */
  onDone?: OnDone
}

export interface SendContentOptions extends StreamMetadata, ResponseOptions {
  /** Makes browsers save the content: under its own name, or the one given here. */
  download?: boolean | string
  /** As `download`, but browsers show the content, and use the name if it is saved. */
  inline?: boolean | string
  /**
   * How many bytes of a stream wait before the headers go out. A stream that ends within them gets a Content-Length, and
   * one that fails within them an ordinary error response. Default: 65,536, and 0 for `text/event-stream`.
   */
  holdBack?: number
}

/** The options that shape any response, in the form in which they are used. */
export interface Settings {
  types?: CustomTypes
  sandbox?: ResponseOptions['sandbox']
  /** In milliseconds. */
  maxAge?: number
  immutable: boolean
  onDone?: OnDone[]
  compressor?: Compressor
}

export const DEFAULT_SETTINGS: Settings = { immutable: false }

export const RESPONSE_RULES: Rules<ResponseOptions> = {
  maxAge: ["milliseconds or a duration such as '30d'", (value) => Number(toMilliseconds(value)) >= 0],
  immutable: aBoolean,
  sandbox: oneOf('sniffed', 'always', 'never'),
  onDone: aFunction,
}

/** Unknown fields are let through, so that a database row can serve as metadata. */
export function checkSendOptions(options: SendContentOptions): void {
  for (const [name, rule] of Object.entries(RESPONSE_RULES)) {
    const value = options[name as keyof ResponseOptions]
    if (value !== undefined) checkOption(name, value, rule)
  }
  if (options.holdBack !== undefined)
    checkOption('holdBack', options.holdBack, ['a whole number of bytes', isByteCount])
}

function isByteCount(value: unknown): boolean {
  return Number.isSafeInteger(value) && Number(value) >= 0
}

export function withOptions(settings: Settings, options: ResponseOptions, types?: Record<string, string>): Settings {
  return {
    types: types ? new Map([...(settings.types ?? []), ...toCustomTypes(types)]) : settings.types,
    sandbox: options.sandbox ?? settings.sandbox,
    maxAge: toMilliseconds(options.maxAge) ?? settings.maxAge,
    immutable: options.immutable ?? settings.immutable,
    compressor: settings.compressor,
    onDone: options.onDone ? [...new Set([options.onDone, ...(settings.onDone ?? [])])] : settings.onDone,
  }
}

function toMilliseconds(duration: unknown): number | undefined {
  if (typeof duration !== 'string') return typeof duration === 'number' ? duration : undefined
  // The parser takes a zero for no duration at all.
  return /^0+ *[a-z]*$/i.test(duration) ? 0 : parseDuration(duration)
}

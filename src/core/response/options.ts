// Defines the sources and options that `reply.sendContent` accepts, including the response options that the plugin
// accepts too. This file also validates those options and merges them into settings.
import { parse as parseDuration } from '@lukeed/ms'
import type { FastifyRequest } from 'fastify'
import { aBoolean, aFunction, checkOption, oneOf, type Rules } from '../../util/option-rules.ts'
import type { StreamMetadata } from '../content/sources.ts'
import type { AnyContent, ByteStream, OpenContext, OwnContent, ReadContext } from '../content/types.ts'
import { type CustomTypes, toCustomTypes } from '../media-type/named.ts'
import type { Compressor } from './compressor.ts'

/**
 * The values that can be sent as content. `undefined` and `null` mean that there is no content, so the not-found
 * handler runs.
 */
export type HeldSource =
  AnyContent | OwnContent | Uint8Array | ArrayBuffer | Blob | ByteStream | Response | undefined | null

/**
 * What `reply.sendContent` accepts: content, bytes, a Blob, a stream or a fetch Response. It also accepts a promise of
 * such a value, or a function that returns the value or the promise. The function receives a context to pass to
 * `store.open`, so that the store fetches only what the request needs.
 */
export type Source = Eventual<HeldSource> | ((context: OpenContext & ReadContext) => Eventual<HeldSource>)

type Eventual<Value> = Value | PromiseLike<Value>

/** Describes how a response ended. It is passed to `onDone`. */
export interface Outcome {
  /** The status code of the response, or 499 if the client disconnected before the headers were sent. */
  status: number
  /** The number of body bytes that were handed to the connection. */
  bytes: number
  /** Whether the whole response was sent. */
  complete: boolean
  /** The error from the content's source. It is absent unless the source failed. */
  error?: Error
}

/** A listener for the end of a response. If it throws or rejects, the error is logged. */
export type OnDone = (outcome: Outcome, request: FastifyRequest) => unknown

/** The options that both the plugin and `reply.sendContent` accept. A value given to `sendContent` takes precedence. */
export interface ResponseOptions {
  /**
   * How long clients may reuse a response without revalidating it, as milliseconds or a duration such as `'30d'`. It is
   * sent as `max-age` in Cache-Control, and is capped at one year.
   */
  maxAge?: number | string
  /**
   * Adds `immutable` to Cache-Control, which stops browsers from revalidating on reload. This option applies only
   * together with `maxAge`. Use it for URLs whose content never changes.
   */
  immutable?: boolean
  /**
   * Chooses which responses get `Content-Security-Policy: sandbox`, which keeps them from running scripts.
   * - `'sniffed'`: content that was recognized as HTML, SVG or XML by its bytes, rather than by its stored type or its
   *   filename. This is the default, unless the store marks the content as untrusted.
   * - `'always'`: everything except the types that are known not to run scripts. Use this for untrusted uploads.
   * - `'never'`: nothing.
   */
  sandbox?: 'sniffed' | 'always' | 'never'
  /**
   * Chooses how far to trust the media type that is stored with the content.
   * - `'trust'`: the stored type is sent unchanged. This is the default.
   * - `'check'`: the stored type is sent unless the bytes contradict it. A vague stored type, such as `text/plain`, is
   *   also replaced if the bytes or the filename give a more specific type.
   * - `'ignore'`: the stored type plays no part.
   * This option does not affect a type that the app itself passes. That type is always sent.
   */
  storedType?: 'trust' | 'check' | 'ignore'
  /**
   * This listener is called at the end of each response with content, whether or not the response completed. If both
   * the plugin and `sendContent` are given a listener, both listeners are called.
   */
  onDone?: OnDone
}

/** The options of `reply.sendContent`. Metadata given here takes precedence over the content's own metadata. */
export interface SendContentOptions extends StreamMetadata, ResponseOptions {
  /**
   * Makes browsers save the content instead of showing it. Pass a filename, or `true` to use the content's own name.
   */
  download?: boolean | string
  /**
   * Lets browsers show the content, and suggests a filename in case the user saves it. Pass a filename, or `true` to
   * use the content's own name.
   */
  inline?: boolean | string
  /**
   * How many bytes of a stream are buffered before the headers are sent. A stream that ends within this limit gets a
   * Content-Length, and a stream that fails within it gets an ordinary error response. The default is 65,536, or 0 for
   * `text/event-stream`.
   */
  holdBack?: number
}

/** The response options after parsing and merging, in the form that the plugin uses internally. */
export interface Settings {
  types?: CustomTypes
  sandbox?: ResponseOptions['sandbox']
  storedType?: ResponseOptions['storedType']
  /** The freshness lifetime in milliseconds. */
  maxAge?: number
  immutable: boolean
  onDone?: OnDone[]
  compressor?: Compressor
}

export const DEFAULT_SETTINGS: Settings = { immutable: false }

export const RESPONSE_RULES: Rules<ResponseOptions> = {
  maxAge: ["milliseconds or a duration such as '30d'", (value) => Number(durationToMs(value)) >= 0],
  immutable: aBoolean,
  sandbox: oneOf('sniffed', 'always', 'never'),
  storedType: oneOf('trust', 'check', 'ignore'),
  onDone: aFunction,
}

/**
 * Throws if an option is invalid. Unknown fields are ignored, so that an app can pass a whole database row as
 * `options`.
 */
export function checkSendOptions(options: SendContentOptions): void {
  for (const [name, rule] of Object.entries(RESPONSE_RULES)) {
    const value = options[name as keyof ResponseOptions]
    if (value !== undefined) checkOption(name, value, rule)
  }
  if (options.holdBack !== undefined) {
    checkOption('holdBack', options.holdBack, ['a whole number of bytes', isByteCount])
  }
}

function isByteCount(value: unknown): boolean {
  return Number.isSafeInteger(value) && Number(value) >= 0
}

/** Returns `settings` overridden by `options`. Custom types and `onDone` listeners are added to the existing ones. */
export function withOptions(settings: Settings, options: ResponseOptions, types?: Record<string, string>): Settings {
  return {
    types: types ? new Map([...(settings.types ?? []), ...toCustomTypes(types)]) : settings.types,
    sandbox: options.sandbox ?? settings.sandbox,
    storedType: options.storedType ?? settings.storedType,
    maxAge: durationToMs(options.maxAge) ?? settings.maxAge,
    immutable: options.immutable ?? settings.immutable,
    compressor: settings.compressor,
    onDone: options.onDone ? [...new Set([options.onDone, ...(settings.onDone ?? [])])] : settings.onDone,
  }
}

function durationToMs(duration: unknown): number | undefined {
  if (typeof duration !== 'string') return typeof duration === 'number' ? duration : undefined
  // Zero is handled here, because the parser returns `undefined` for it.
  return /^0+ *[a-z]*$/i.test(duration) ? 0 : parseDuration(duration)
}

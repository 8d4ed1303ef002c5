export type Awaitable<T> = T | Promise<T>

export interface Metadata {
  /** The stored media type. */
  type?: string
  /** The filename. */
  name?: string
  /** An entity tag. A bare token is quoted for the caller. */
  etag?: string
  lastModified?: Date
  /** The Content-Encoding of the stored bytes. */
  encoding?: string
  cacheControl?: string
  /** Hex digest of the stored bytes; sent as Repr-Digest (RFC 9530). */
  sha256?: string
}

/** Node.js and web streams are async iterables. */
export type Bytes = Uint8Array | AsyncIterable<Uint8Array>

export interface ReadContext {
  /** Aborts when the bytes are no longer wanted. */
  readonly signal: AbortSignal
}

/** Bytes of known size that can be read from any offset. */
export interface Content extends Metadata {
  size: number
  /** Gives exactly `length` bytes from `offset` on. Never asked for bytes past `size`. */
  read(offset: number, length: number, context: ReadContext): Awaitable<Bytes>
  /** Called exactly once, however the request ends. */
  close?(): Awaitable<void>
}

/** Bytes of unknown size that can only be read from the start. */
export interface StreamContent extends Metadata {
  size?: undefined
  stream(context: ReadContext): Awaitable<AsyncIterable<Uint8Array | string>>
  /** Called exactly once, however the request ends. */
  close?(): Awaitable<void>
}

export type AnyContent = Content | StreamContent

/** The bytes that a request will probably read first. */
export interface ReadHint {
  /** A negative offset counts from the end. */
  offset: number
  /** Absent: up to the end. Zero: only the metadata is likely to be needed. */
  length?: number
}

export interface OpenContext {
  /** Aborts when the content is no longer wanted. */
  readonly signal?: AbortSignal
  /** Lets a remote store get metadata and bytes in one round trip. */
  readonly hint?: ReadHint
  /** @internal The plugin's own setting, for a folder that has none. */
  readonly dotfiles?: 'allow' | 'deny' | 'ignore'
  /** @internal Called for a key that is not found because the origin takes it for a folder. */
  onFolder?(): void
  /** @internal What a cache holds for this key, so that a remote store can ask whether it still stands. */
  readonly cached?: Metadata & { size: number }
}

export interface FolderEntry {
  /** The name within the folder. That of a subfolder ends in a slash. */
  name: string
  size?: number
  lastModified?: Date
}

export interface BrowseContext {
  /** Only names that sort after this one are wanted. */
  readonly after?: string
  readonly signal?: AbortSignal
  /** @internal As in OpenContext. */
  readonly dotfiles?: OpenContext['dotfiles']
}

export interface Store {
  /** The content under `key`, or `undefined` if there is none. The caller closes it. */
  open(key: string, context?: OpenContext): Awaitable<AnyContent | undefined>
  /**
   * The entries of `folder` ('' or ending in a slash) in code point order, or `undefined` if there is no such folder.
   * Only stores that have this can be listed.
   */
  browse?(folder: string, context?: BrowseContext): Awaitable<AsyncIterable<FolderEntry> | undefined>
  close?(): Awaitable<void>
}

/** `length` bytes from `offset` on. */
export interface Span {
  offset: number
  length: number
}

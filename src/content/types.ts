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

/** What the response of an HTTP origin said beyond the metadata. */
export interface OriginResponse {
  /** The kind of its Content-Disposition, if it had one. */
  disposition?: 'inline' | 'attachment'
  /** When the origin vouched for the object, in epoch milliseconds; its Age counts from here. */
  validatedAt: number
  /** Its Date header, in epoch milliseconds. */
  date?: number
  /** Whether the answer comes out of a cache, this one or one further up. */
  aged: boolean
  /** The freshness lifetime that the Expires header gave, in milliseconds. */
  expiresAfter?: number
  /** The origin sent `Vary: *`. */
  unshareable?: boolean
  /** The origin answered a range with the whole object, and does not say that it takes ranges. */
  ignoresRanges?: boolean
  /** Going back costs the whole object again, or cannot be tied to the same version. */
  forwardOnly?: boolean
}

/** All that a store can say of what it found. The fields are plain, so a wrapper's `{ ...content }` keeps them. */
export interface Description extends Metadata {
  originResponse?: OriginResponse
  /**
   * A type that was resolved when the content was stored, and is not sniffed again even if it is a placeholder.
   * Unless it was `declared` by a person or a name, a page of that type is sandboxed. Void where `type` differs.
   */
  recordedType?: { type: string; declared: boolean }
  /**
   * The key names a folder, and this content is empty. `'redirect'` sends clients to the URL with a slash, unless the
   * plugin is told not to. Given only where the context has `folderMarkers`.
   */
  folderMarker?: 'plain' | 'redirect'
  /** The value of Cache-Status (RFC 9211). */
  cacheStatus?: string
  /** Some of the bytes may be unobtainable. Where those that sniffing reads are, a range is typed by the name alone. */
  mayHaveGaps?: boolean
  /** Anybody may have written it, so `sandbox` defaults to `'always'`. */
  untrusted?: boolean
}

/** Node.js and web streams are async iterables. */
export type Bytes = Uint8Array | Chunks

export interface Chunks extends AsyncIterable<Uint8Array> {
  /** Gets back a chunk that has been sent and that nothing holds, so that its memory may be refilled. Not every one. */
  recycle?(chunk: Uint8Array): void
}

export interface ReadContext {
  /** Aborts when the bytes are no longer wanted. */
  readonly signal: AbortSignal
}

/** Bytes of known size that can be read from any offset. */
export interface Content extends Description {
  size: number
  /** Gives exactly `length` bytes from `offset` on. Never asked for bytes past `size`. */
  read(offset: number, length: number, context: ReadContext): Awaitable<Bytes>
  /** Called exactly once, however the request ends. */
  close?(): Awaitable<void>
}

/** Bytes of unknown size that can only be read from the start. */
export interface StreamContent extends Description {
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

/** Fastify's `request.log` is one. */
export interface StoreLog {
  debug(fields: object, message: string): void
  warn(fields: object, message: string): void
}

/** What the caller of a store wants, whether it opens or lists. A wrapper passes it on as it is. */
export interface StoreContext {
  /** Aborts when the result is no longer wanted. */
  readonly signal?: AbortSignal
  /** The plugin's own setting, for a store that hides dotfiles and has no setting of its own. */
  readonly dotfiles?: 'allow' | 'deny' | 'ignore'
  /** The URL wrote a slash of the key as `%2F`, which slips past guarded routes. Where keys are paths, find nothing. */
  readonly encodedSlash?: boolean
  /** Where to say why a key was not found (`debug`), and what failed without failing the request (`warn`). */
  readonly log?: StoreLog
}

export interface OpenContext extends StoreContext {
  /** Lets a remote store get metadata and bytes in one round trip. */
  readonly hint?: ReadHint
  /** For a key that names a folder, content with a `folderMarker` is wanted in place of `undefined`. */
  readonly folderMarkers?: boolean
  /** What a cache holds for this key, so that a remote store can ask whether it still stands. */
  readonly cached?: Description & { size: number }
}

export interface FolderEntry {
  /** The name within the folder. That of a subfolder ends in a slash. */
  name: string
  size?: number
  lastModified?: Date
}

export interface BrowseContext extends StoreContext {
  /** Only names that sort after this one are wanted. */
  readonly after?: string
}

export interface Store {
  /** Names what the store serves, alike in every process. That of a folder is its `file:` URL. */
  readonly id?: string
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

// The contract between the plugin and whatever it serves. The built-in stores have no other.
import type { IncomingHttpHeaders } from 'node:http'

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

/** What a store knows of where content comes from. Most content needs none of it. Times are epoch milliseconds. */
export interface Origin {
  /**
   * The key names a folder, and the content is empty. `'redirect'` sends clients to the URL with a slash, unless the
   * plugin is told not to. It is given only where the context has `folderMarkers`.
   */
  folder?: 'plain' | 'redirect'
  /** Anybody may have written the content, so `sandbox` defaults to `'always'`. */
  untrusted?: boolean
  /**
   * A type that was resolved when the content was stored. While `type` is the same, it is not sniffed again, even if it
   * is a placeholder. A page of that type is sandboxed unless a person or a name `declared` it.
   */
  recordedType?: { type: string; declared: boolean }
  /**
   * What stands in the way of reading at any offset.
   * - `'slow'`: every seek reads the object from its start.
   * - `'forward'`: going back costs too much, or cannot be tied to the same version.
   * - `'gaps'`: some bytes may be unobtainable. If sniffing needs those, a range is typed by the name alone.
   */
  seeking?: 'slow' | 'forward' | 'gaps'
  /** When an HTTP origin, or the store behind a cache, last vouched for the content. Its Age counts from here. */
  validatedAt?: number
  /** The Date of the response that brought the bytes. */
  date?: number
  /** Whether the answer comes out of a cache, and so has an Age. */
  aged?: boolean
  /** The freshness lifetime that an Expires header gave, in milliseconds. */
  expiresAfter?: number
  /** The most that a cache may give it as a lifetime of its own, in milliseconds. */
  longestLifetime?: number
  /** The kind of the origin's Content-Disposition. */
  disposition?: 'inline' | 'attachment'
  /** More of the origin's headers for the client, by their names in lower case. */
  headers?: Record<string, string>
  /** The value of Cache-Status (RFC 9211). */
  cacheStatus?: string
}

/** All that a store says of what it found. The fields are plain, so a wrapper's `{ ...content }` keeps them. */
export interface Description extends Metadata, DeprecatedDescription {
  origin?: Origin
}

/** The built-in stores set these beside `origin`, and where one is set, it counts in place of its successor. */
export interface DeprecatedDescription {
  /** @deprecated Use `origin`. */
  originResponse?: Pick<Origin, 'disposition' | 'date' | 'expiresAfter'> & {
    validatedAt: number
    aged: boolean
    unshareable?: boolean
    ignoresRanges?: boolean
    forwardOnly?: boolean
  }
  /** @deprecated Use `origin.recordedType`. */
  recordedType?: Origin['recordedType']
  /** @deprecated Use `origin.folder`. */
  folderMarker?: Origin['folder']
  /** @deprecated Use `origin.cacheStatus`. */
  cacheStatus?: string
  /** @deprecated Use `origin.seeking`. */
  mayHaveGaps?: boolean
  /** @deprecated Use `origin.untrusted`. */
  untrusted?: boolean
}

/** `length` bytes from `offset` on. */
export interface Span {
  offset: number
  length: number
}

/** One part of a body: a span of the content, or bytes of the framing between spans. */
export type Piece = Buffer | Span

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

/** Where the plugin notes what it has learnt from some bytes, such as their type. It starts as an empty object. */
export interface Memo {
  findings?: object
}

/**
 * Gives exactly `length` bytes from `offset` on, and is never asked for bytes past the content's size.
 *
 * Its properties only buy speed. They are on the function so that a wrapper which replaces it drops them too.
 */
export interface Read {
  (offset: number, length: number, context: ReadContext): Awaitable<Bytes>
  /** A long span cannot fill the memory, so it may be asked for at once, and not a mebibyte at first. */
  anyLength?: boolean
  /** How many reads of one response may be under way at once just now. Without it, they come one after another. */
  parallel?(): number
  /** The same object for as long as the bytes are the same, so that they are sniffed only once. */
  memo?: Memo
  /** Reads a whole body into buffers of its own. Each is only lent, until the next call of `next` or `return`. */
  lend?(pieces: readonly Piece[], context: ReadContext): AsyncIterator<Buffer, void>
  /** The same bytes in gzip, for a source that holds them so. Clients that take gzip get those, unless they ask for a range. */
  gzipped?: Pick<Content, 'size' | 'read'>
}

/** Bytes of known size that can be read from any offset. */
export interface Content extends Description {
  size: number
  read: Read
  /** Called exactly once, however the request ends. */
  close?(): Awaitable<void>
}

/** Bytes of unknown size that can only be read from the start. */
export interface StreamContent extends Description {
  size?: undefined
  /** How many bytes the stream must give, where that is known. */
  streamSize?: number
  stream(context: ReadContext): Awaitable<AsyncIterable<Uint8Array | string>>
  /** Called exactly once, however the request ends. */
  close?(): Awaitable<void>
}

export type AnyContent = Content | StreamContent

/** Metadata as an app has it: a column of a row may be null. */
export type GivenMetadata = { [Field in keyof Metadata]?: Metadata[Field] | null }

/** A stream under any of the types that Node.js, the web and SDKs have for one. */
export type ByteStream = AsyncIterable<Uint8Array | string> | Pick<ReadableStream, 'getReader' | 'cancel'>

/** Content as an app writes it. The AWS SDK's `Body` may be a Blob, or absent, by its type. */
export interface OwnContent extends GivenMetadata, Omit<Content, keyof Metadata | 'read'> {
  read(offset: number, length: number, context: ReadContext): Awaitable<Bytes | ByteStream | Blob | undefined>
}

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

/** What the caller of a store wants, whether it opens or lists. A wrapper may pass on `{ ...context }`. */
export interface StoreContext {
  /** Aborts when the result is no longer wanted. */
  readonly signal?: AbortSignal
  /** The plugin's own setting, for a store that hides dotfiles and has no setting of its own. */
  readonly dotfiles?: 'allow' | 'deny' | 'ignore'
  /** Where to say why a key was not found (`debug`), and what failed without failing the request (`warn`). */
  readonly log?: StoreLog
  /**
   * The URL wrote a slash of the key as `%2F`.
   * @deprecated A store need not heed it: the plugin redirects such a URL, and never serves it.
   */
  readonly encodedSlash?: boolean
}

export interface OpenContext extends StoreContext {
  /** Lets a remote store get metadata and bytes in one round trip. */
  readonly hint?: ReadHint
  /** For a key that names a folder, content with `origin.folder` is wanted in place of `undefined`. */
  readonly folderMarkers?: boolean
  /** The caller opens the key again if the content changes before its first read, so a store need not guard against that. */
  readonly reopens?: boolean
  /** The key holds guards, so an entry of that name which the store would pass over must be an error, and no miss. */
  readonly holdsGuards?: boolean
  /** Picks a version of an object in a bucket. */
  readonly versionId?: string
  /** What the store's `variantOf` made of the request. */
  readonly variant?: string
  /** The origin has just failed, so a cache is to give only what it may serve without asking. */
  readonly cachedOnly?: boolean
  /** Gets a cache's Cache-Status where there is no content to carry it: for a miss or a failure. */
  readonly noteCacheStatus?: (value: string) => void
  /** What a cache holds for this key, so that a remote store can ask whether it still stands. */
  readonly cached?: Description & { size: number }
}

export interface FolderEntry {
  /** The name within the folder. That of a subfolder ends in a slash. */
  name: string
  size?: number
  lastModified?: Date
  /** The tag that `open` would give, where the listing knows it. */
  etag?: string
  /**
   * The tag that the store of a local folder gives this file. Unlike `etag`, it counts only where that store is used
   * directly, so a wrapper may pass the entry on although it opens other bytes.
   */
  fileEtag?: string
  /** Set for a file that its owner may run. A ZIP of the folder keeps that. */
  executable?: boolean
  /** The subfolder is a link that leads back to a folder on the way to it, so whoever walks into it would never end. */
  isCircular?: boolean
  /** For a subfolder that is a link: names the link itself, alike on every way that leads to it. */
  linkId?: string
}

export interface BrowseContext extends StoreContext {
  /** Only names that sort after this one are wanted. */
  readonly after?: string
}

export interface Store<Opened = AnyContent> {
  /** Names what the store serves, alike in every process. That of a folder is its `file:` URL. */
  readonly id?: string
  /** The content under `key`, or `undefined` if there is none. The caller closes it. */
  open(key: string, context?: OpenContext): Awaitable<Opened | undefined>
  /**
   * The entries of `folder` ('' or ending in a slash) in code point order, or `undefined` if there is no such folder.
   * Only stores that have this can be listed.
   */
  browse?(folder: string, context?: BrowseContext): Awaitable<AsyncIterable<FolderEntry> | undefined>
  /**
   * For a store that has more than one object under a key: which of them a request asks for. `query` is that of the URL,
   * undecoded and without its `?`. The answer comes back as `context.variant`, and a cache keeps each variant apart.
   */
  variantOf?(key: string, request: { query: string; headers: IncomingHttpHeaders }): string | undefined
  /** A key that ends in a slash may be content, so it is opened before the folder's index is looked for. */
  readonly folderPages?: boolean
  close?(): Awaitable<void>
}

/** A store as an app writes it. */
export type OwnStore = Store<AnyContent | OwnContent>

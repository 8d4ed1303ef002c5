// What the built-in sources tell the plugin beyond the public contract. The keys are symbols, so that the traits
// survive `{ ...content }` and yet are no promise.
import type { AnyContent, Content, Metadata } from './types.ts'

export const SHORTCUTS = Symbol('shortcuts')
export const ORIGIN = Symbol('origin')
export const RECORDED_TYPE = Symbol('recorded type')

/** Bytes in a buffer that is refilled once it is given back. */
export interface Loan {
  bytes: Buffer
  giveBack(): void
}

/** Holds what sniffing found in one version of the bytes, for as long as the source keeps it. */
export interface Memo {
  findings?: object
}

export interface Shortcuts {
  /** The `read` that these stand in for. A wrapper that replaces it may give other bytes, and so voids them. */
  read: Content['read']
  memo?: Memo
  /** Where `read` gives several buffers, that is an accident of how they arrived, and they may be joined. */
  fragmented?: boolean
  /** Reads the start of a span, as much as suits one buffer. */
  lend?(offset: number, length: number): Promise<Loan>
  /** Throws if the bytes were rewritten since they were opened. */
  checkUnchanged?(): Promise<void>
}

export interface OriginFacts {
  /** The kind of the origin's Content-Disposition, if it had one. */
  disposition?: 'inline' | 'attachment'
  /** When the origin vouched for the object, in epoch milliseconds; its Age counts from here. */
  validatedAt: number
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

/** A type that was resolved when the content was stored, and whether its name declared it. */
export interface RecordedType {
  type: string
  declared: boolean
}

export interface Traits {
  [SHORTCUTS]?: Shortcuts
  [ORIGIN]?: OriginFacts
  [RECORDED_TYPE]?: RecordedType
}

export function shortcutsOf(content: AnyContent): Shortcuts | undefined {
  const shortcuts = (content as Traits)[SHORTCUTS]
  return shortcuts?.read === (content as Content).read ? shortcuts : undefined
}

export function originOf(content: Metadata): OriginFacts | undefined {
  return (content as Traits)[ORIGIN]
}

export function recordedTypeOf(content: Metadata): RecordedType | undefined {
  const recorded = (content as Traits)[RECORDED_TYPE]
  return recorded?.type === content.type ? recorded : undefined
}

export function isSeekable(content: AnyContent): content is Content {
  return content.size !== undefined
}

/** A copy of all that describes the content, without the means to read it. */
export function metadataOf(content: Metadata & Traits): Metadata & Traits {
  const { type, name, etag, lastModified, encoding, cacheControl, sha256 } = content
  const copy: Metadata & Traits = { type, name, etag, lastModified, encoding, cacheControl, sha256 }
  // Several times faster than a spread, or computed keys in the literal.
  copy[ORIGIN] = content[ORIGIN]
  copy[RECORDED_TYPE] = content[RECORDED_TYPE]
  return copy
}

/** Content that `metadata` describes and `shortcuts` read. */
export function assemble(
  metadata: Metadata & { size: number },
  shortcuts: Shortcuts,
  close: () => void,
): Content & Traits {
  const content = metadataOf(metadata) as Content & Traits
  content.size = metadata.size
  content.read = shortcuts.read
  content.close = close
  content[SHORTCUTS] = shortcuts
  return content
}

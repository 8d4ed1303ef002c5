// Finds the stored objects whose media type is wrong, for `serve-content audit`. Also defines the interface that a
// store needs in order to be audited. A type is judged as the plugin's option `storedType: 'check'` would judge it. The
// audit can also report a type that only means "unknown", such as `application/octet-stream`. The plugin ignores such a
// type, but other software takes it for the real one.
import { isAscii } from 'node:buffer'
import { readRange } from '../content/compose.ts'
import { isSeekable, originOf } from '../content/description.ts'
import type { AnyContent, Content, Metadata } from '../content/types.ts'
import { essenceOf, isActive } from './kinds.ts'
import { findStoredType, type Naming, sniffType, typeOfEncoded } from './resolve.ts'

/** A store whose types can be audited and mended. */
export interface AuditableStore {
  /** Returns the number of keys, if that can be learnt quickly. */
  countKeys?(): Promise<number>
  /**
   * Yields every key, without loading them all into memory. If a key cannot be opened, an error that says why is
   * yielded instead.
   */
  keys(): AsyncIterable<string | Error>
  /** Opens the object at `key` to detect its type. Only the bytes that the detection needs are fetched. */
  open(key: string): Promise<AnyContent | undefined>
  /**
   * Sets the stored type of `key` and changes nothing else. If the object is no longer the version that `audited`
   * describes, it is left alone and the thrown error says why.
   */
  retype(key: string, audited: Metadata, type: string): Promise<void>
  close(): Promise<void>
}

/** The reason that `retype` gives if it skips an object because the object is no longer the audited version. */
export const HAS_CHANGED = 'it has changed since it was read'

export interface WrongType {
  /** The type that is stored with the object, or '' if it has none. */
  storedType: string
  rightType: string
  /**
   * Whether correcting the type would let browsers run scripts in the object, for example by changing `text/plain` to
   * `text/html`.
   */
  wouldActivate: boolean
}

/** Returns what is wrong with the type of `content`, or `undefined` if nothing is. The caller closes the content. */
export async function auditType(key: string, content: AnyContent): Promise<WrongType | undefined> {
  if (!isSeekable(content)) throw new Error('the store gives no size for it')
  const stored = findStoredType(content)
  const naming: Naming = { names: [content.name, key], check: stored && { stored, mayBecomeScript: true } }
  let isAllAscii = true
  const watched: Content = {
    size: content.size,
    origin: { seeking: originOf(content).seeking },
    async read(offset, length, context) {
      const bytes = await readRange(content, offset, length, context)
      isAllAscii &&= isAscii(bytes)
      return bytes
    },
  }
  const right = content.encoding ? typeOfEncoded(naming) : await sniffType(watched, naming, new AbortController())
  const storedType = content.type?.trim() ?? ''
  if (right.header === storedType) return undefined
  // Do not report an empty object, such as a folder marker, unless its extension gives it a type. It has no bytes from
  // which to detect one.
  if (content.size === 0 && right.step === 'sniffed') return undefined
  // A missing charset does no harm to ASCII text. Nor does it harm JSON and XML, which are UTF-8 by default.
  const lacksOnlyCharset = essenceOf(right.header) === essenceOf(storedType)
  if (lacksOnlyCharset && (isAllAscii || !/^text\/(?!xml\b)/i.test(storedType))) return undefined
  return { storedType, rightType: right.header, wouldActivate: right.active && !isActive(essenceOf(storedType)) }
}

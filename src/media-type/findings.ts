export type Syntax = 'html' | 'xml' | 'css'

/** What the bytes say, whatever they are named. */
export interface Findings {
  /** `unclear` contradicts no name: text with many control characters, or bytes that were not looked at. */
  nature: 'text' | 'binary' | 'unclear'
  /** A type that the bytes establish. It outranks the name, except within its family. */
  signature?: string
  /** A type that the bytes suggest. It stands only where there is no usable name. */
  hint?: string
  /** Text that does not start like markup, and so is no XML. */
  prose?: boolean
  /** An HTML document with an XML declaration, which thus belongs to both families. */
  alsoXml?: boolean
  /** The charset that a byte order mark names. */
  bom?: string
  isUtf8?: boolean
  /** The syntaxes in which the text declares its own charset. */
  declaresCharsetAs?: Syntax[]
}

/** For encoded bytes, which say nothing of what they hold. */
export const UNSEEN: Findings = { nature: 'unclear' }

/** Reads more of the content; gives `undefined` where the budget is spent, the read fails or there is no seeking. */
export type ReadMore = (offset: number, length: number) => Promise<Buffer | undefined>

export interface Probe {
  /** The first bytes of the content. */
  sample: Buffer
  /** Infinite for a stream that goes on past the sample. */
  size: number
  readMore: ReadMore
}

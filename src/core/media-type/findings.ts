export type Syntax = 'html' | 'xml' | 'css'

/** What many formats are made of. */
export type Form = 'text' | 'html' | 'xml' | 'zip' | 'cfb' | 'gzip'

/** What the bytes say of their type, from the surest to the least sure. */
export interface Evidence {
  /** A type that the bytes establish. It outranks every name that it contradicts. */
  signature?: string
  /** What the format of the signature is made of, where other formats are made of the same. */
  container?: Form
  /** A type that other bytes may show by chance. It outranks only names whose own signature is missing. */
  weakSignature?: string
  /** A type that the bytes suggest. It stands only where there is no usable name. */
  hint?: string
  /** An HTML document with an XML declaration. */
  alsoXml?: boolean
}

/** What the bytes say, whatever they are named. */
export interface Findings extends Evidence {
  /** `unclear` contradicts no name: text with many control characters, or bytes that were not looked at. */
  nature: 'text' | 'binary' | 'unclear'
  /** Text that does not start like markup, and so is no XML. */
  prose?: boolean
  /** The charset that a byte order mark names, or that the width of the characters shows. */
  charset?: string
  isUtf8?: boolean
  /** The sample is all ASCII, and what follows it has not been looked at. */
  asciiSoFar?: boolean
  /** The syntaxes in which the text declares its own charset. */
  declaresCharsetAs?: Syntax[]
}

/** For encoded bytes, which say nothing of what they hold. */
export const NOT_SNIFFED: Findings = { nature: 'unclear' }

/** Reads more of the content; gives `undefined` where the budget is spent, the read fails or there is no seeking. */
export type ReadMore = (offset: number, length: number) => Promise<Buffer | undefined>

export interface Probe {
  /** The first bytes of the content. */
  sample: Buffer
  /** Infinite for a stream that goes on past the sample. */
  size: number
  readMore: ReadMore
}

/** A type, and the patterns that must all match for it. */
export type Row = [type: string, ...patterns: RegExp[]]

/** The type of the first row that fits `text`. */
export function lookUp(rows: readonly Row[], text: string): string | undefined {
  return rows.find((row) => row.every((cell) => typeof cell === 'string' || cell.test(text)))?.[0]
}

// Defines what the sniffers receive (`Probe`) and what they report (`Evidence` and `Findings`), and the row format of
// their pattern tables.

/** A syntax in which a document can declare its own charset. */
export type Syntax = 'html' | 'xml' | 'css'

/** A generic form that many formats are built on. For example, both DOCX and EPUB have the form `zip`. */
export type Form = 'text' | 'html' | 'xml' | 'zip' | 'cfb' | 'gzip'

/** What the bytes reveal about their type. The fields run from the strongest evidence to the weakest. */
export interface Evidence {
  /** A type that the bytes establish. This type overrules every name that contradicts it. */
  signature?: string
  /** The generic form that the signature's format is built on, if other formats share that form. */
  container?: Form
  /** A type whose signature may occur by chance. It overrules only names whose own signature is missing. */
  weakSignature?: string
  /** A type that the bytes merely suggest. It applies only if there is no usable name. */
  hint?: string
  /** Whether the content is an HTML document that starts with an XML declaration. */
  isAlsoXml?: boolean
  /** Whether a video track was seen, in a container that may also hold sound alone. */
  hasVideo?: boolean
}

/** Everything that sniffing learned from the bytes. Findings do not depend on the content's name. */
export interface Findings extends Evidence {
  /**
   * Whether the bytes are text or binary. The value `unclear` contradicts no name, and is used for text with many
   * control characters and for bytes that were not examined.
   */
  nature: 'text' | 'binary' | 'unclear'
  /** Whether the content is text that does not start like markup, and so cannot be XML. */
  isProse?: boolean
  /** The charset that a byte order mark names, or that the width of the characters shows. */
  charset?: string
  isUtf8?: boolean
  /** Whether the sample is all ASCII and the bytes after it have not been examined. */
  isAsciiSoFar?: boolean
  /** The syntaxes in which the text declares its own charset. */
  declaresCharsetAs?: Syntax[]
}

/** The findings for content-encoded bytes, which reveal nothing about the type that they encode. */
export const NOT_SNIFFED: Findings = { nature: 'unclear' }

/**
 * Reads more of the content. Returns `undefined` if the read budget is spent, the read fails or the content cannot
 * seek.
 */
export type ReadMore = (offset: number, length: number) => Promise<Buffer | undefined>

/** A sniffer's access to the content. */
export interface Probe {
  /** The first bytes of the content. */
  sample: Buffer
  /** The size of the content, or Infinity for a stream that continues past the sample. */
  size: number
  readMore: ReadMore
}

/** A row of a pattern table: a type, followed by the patterns that must all match for that type to apply. */
export type Row = [type: string, ...patterns: RegExp[]]

/** Returns the type of the first row whose patterns all match `text`. */
export function matchType(rows: readonly Row[], text: string): string | undefined {
  return rows.find((row) => row.every((cell) => typeof cell === 'string' || cell.test(text)))?.[0]
}

// Defines what the sniffers receive (`Probe`) and what they report (`Evidence` and `Findings`), and the row format of
// their pattern tables.

/** A syntax in which a document can declare its own charset. */
export type Syntax = 'html' | 'xml' | 'css'

/** A generic form that many formats are built on. For example, both DOCX and EPUB have the form `zip`. */
export type Form = 'text' | 'html' | 'xml' | 'zip' | 'cfb' | 'gzip'

/** What the bytes reveal about their type. The fields run from the strongest evidence to the weakest. */
export interface Evidence {
  /** A type that the bytes prove. It replaces the type that the file extension implies, if the two are incompatible. */
  signature?: string
  /**
   * The generic format that the `signature` type is built on, such as `zip` for DOCX. It is set only if other types are
   * built on the same format, as EPUB is also built on ZIP.
   */
  container?: Form
  /**
   * A type whose signature may occur by chance in other files. It overrules the file extension in only two cases: the
   * extension is that of a text format, or the bytes lack the signature that the extension's format requires.
   */
  weakSignature?: string
  /**
   * A type that the bytes merely suggest. It is used only if the file extension is unknown or does not fit the bytes.
   */
  hint?: string
  /** Whether the content is an HTML document that starts with an XML declaration. */
  isAlsoXml?: boolean
  /** Whether a video track was seen, in a container such as MP4. It is absent if the tracks could not be examined. */
  hasVideo?: boolean
}

/** Everything that sniffing learned from the bytes alone. The filename plays no part in it. */
export interface Findings extends Evidence {
  /**
   * Whether the bytes are text or binary. The value `unclear` is used for text with many control characters and for
   * bytes that were not examined. That value never counts against the type that the file extension implies.
   */
  nature: 'text' | 'binary' | 'unclear'
  /** Whether the content is text that does not start like markup, and so cannot be XML. */
  isProse?: boolean
  /**
   * The charset that a byte order mark names. Without a mark, this field is set only for bytes recognized as UTF-16 or
   * UTF-32.
   */
  charset?: string
  isUtf8?: boolean
  /** Whether the sample is all ASCII and the bytes after it have not been examined. */
  isAsciiSoFar?: boolean
  /**
   * The syntaxes in which the text declares its own charset. For example, the list includes `html` if the text has a
   * `<meta charset>` tag, and `css` if it has an `@charset` rule.
   */
  declaresCharsetAs?: Syntax[]
}

/** Stands in for the result of sniffing if the bytes have a Content-Encoding. Such bytes do not reveal their type. */
export const NOT_SNIFFED: Findings = { nature: 'unclear' }

/**
 * Reads more of the content. Returns `undefined` if the read budget is spent, the read fails or the content cannot
 * seek.
 */
export type ReadMore = (offset: number, length: number) => Promise<Buffer | undefined>

/** Gives a sniffer the first bytes of the content, and a way to read more. */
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

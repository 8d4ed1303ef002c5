// Encodes and decodes the `x-amz-meta-*` headers, which no other file handles. The S3 store's `put` uses them to save
// values that have no field in S3, such as the filename. The headers are read from every HTTP origin, so that a bucket
// is served in the same way through its S3 API, its public URL and a CDN.
import { unescape as percentDecode } from 'node:querystring'
import { parseHttpDate } from '../../core/http/dates.ts'

const HEADER_PREFIX = 'x-amz-meta-'
const NAME = 'serve-content-name'
const LAST_MODIFIED = 'serve-content-modified'
const SANDBOX = 'serve-content-sandbox'
/**
 * The longest encoded filename that is saved. It has to fit in the 2 KB that S3 allows for all user metadata. A longer
 * filename is cut from the front, so that its extension survives.
 */
const MAX_ENCODED_NAME_LENGTH = 1800

interface Recorded {
  name: string | undefined
  lastModified: Date | undefined
  /**
   * Whether the object was detected as HTML, SVG or XML from its bytes alone. Neither the uploader nor the file
   * extension declared such a type, so the object must not be allowed to run scripts.
   */
  isUndeclaredPage: boolean
}

/** Returns the `Metadata` of a PutObject request. */
export function toUserMetadata({ name, lastModified, isUndeclaredPage }: Recorded): Record<string, string> {
  const metadata: Record<string, string> = {}
  if (name) metadata[NAME] = encodeName(name)
  if (lastModified) metadata[LAST_MODIFIED] = lastModified.toUTCString()
  if (isUndeclaredPage) metadata[SANDBOX] = 'true'
  return metadata
}

/** Reads the metadata back from the headers of a response. */
export function fromUserMetadata(response: { header(name: string): string | undefined }): Recorded {
  const name = response.header(HEADER_PREFIX + NAME)
  const modifiedAt = parseHttpDate(response.header(HEADER_PREFIX + LAST_MODIFIED))
  return {
    name: name ? percentDecode(name) : undefined,
    lastModified: modifiedAt === undefined ? undefined : new Date(modifiedAt),
    isUndeclaredPage: response.header(HEADER_PREFIX + SANDBOX) !== undefined,
  }
}

function encodeName(name: string): string {
  const characters = [...name.toWellFormed()].map(encodeURIComponent)
  let length = characters.join('').length
  while (length > MAX_ENCODED_NAME_LENGTH) length -= characters.shift()?.length ?? 0
  return characters.join('')
}

// Defines the package's errors, each with a code and an HTTP status. A message may reach the client, so paths, URLs and
// details of an origin's response belong in `cause`, which appears only in the log.
import createError from '@fastify/error'

// These errors concern the request, or the content that the app supplied for it.
export const InvalidSource = createError('FST_CONTENT_INVALID_SOURCE', 'Cannot send this content: %s', 500, TypeError)
export const WrongLength = createError('FST_CONTENT_WRONG_LENGTH', 'The source gave %s bytes where %d were asked for')
export const Forbidden = createError('FST_CONTENT_FORBIDDEN', 'Dotfiles are not served', 403)
export const Unauthorized = createError('FST_CONTENT_UNAUTHORIZED', 'This path needs a password', 401)
export const PathTooLong = createError('FST_CONTENT_REFUSED', 'A path may have at most %d characters', 414)
export const Refused = createError('FST_CONTENT_REFUSED', 'A rule of the site refuses this path', 403)
export const RulesUnreadable = createError('FST_CONTENT_RULES_UNREADABLE', 'The file %s cannot be followed: %s')
export const LinkRefused = createError('FST_CONTENT_LINK_REFUSED', 'The link %s', 403)
export const LinkLeadsNowhere = createError('FST_CONTENT_NOT_FOUND', 'There is nothing at this path', 404)
export const Withdrawn = createError('FST_CONTENT_WITHDRAWN', 'The content is no longer available', 410)
export const NotAcceptable = createError('FST_CONTENT_NOT_ACCEPTABLE', 'The content is only available as %s', 406)
export const Undecodable = createError('FST_CONTENT_UNDECODABLE', 'The content is not valid %s', 502)

// These errors come from local files.
export const FileFailed = createError('FST_CONTENT_FILE_FAILED', 'The file could not be read (%s)')
export const FileChanged = createError('FST_CONTENT_FILE_CHANGED', 'The file was rewritten while it was being read')
export const TooManyFiles = createError('FST_CONTENT_TOO_MANY_FILES', 'The server has too many open files', 503)

// These errors come from remote origins.
export const OriginFailed = createError('FST_CONTENT_ORIGIN_FAILED', 'The origin gave no usable answer', 502)
export const OriginChanged = createError(
  'FST_CONTENT_ORIGIN_CHANGED',
  'The object changed while it was being read',
  502,
)
export const OriginBusy = createError('FST_CONTENT_ORIGIN_BUSY', 'The origin is unavailable', 503)
export const OriginTimeout = createError('FST_CONTENT_ORIGIN_TIMEOUT', 'The origin timed out', 504)

// These errors come from ZIP archives and folder listings.
export const ZipUnreadable = createError('FST_CONTENT_ZIP_UNREADABLE', 'The ZIP %s cannot be read: %s')
export const ListingTooLong = createError('FST_CONTENT_TOO_MANY_ENTRIES', 'A listing may have at most %d entries', 413)
export const TooManyEntries = createError('FST_CONTENT_TOO_MANY_ENTRIES', 'A ZIP may have at most %d entries', 413)

// These errors come from uploads, and from the stores that take them.
export const InvalidKey = createError('FST_CONTENT_INVALID_KEY', 'A key %s', 400)
export const InvalidBody = createError('FST_CONTENT_INVALID_BODY', 'Cannot store this body: %s', 400)
export const Truncated = createError('FST_CONTENT_TRUNCATED', 'The upload is over the limit, and was cut short', 413)
export const TooLarge = createError('FST_CONTENT_TOO_LARGE', 'An upload may have at most %d bytes', 413)
export const TypeRefused = createError('FST_CONTENT_TYPE_REFUSED', 'This content (%s) is not accepted', 415)
export const NotAStore = createError('FST_CONTENT_NOT_A_STORE', '%s is not a blob store%s')
export const UnknownFormat = createError('FST_CONTENT_UNKNOWN_FORMAT', 'The blob store %s %s')
export const StoreDamaged = createError('FST_CONTENT_STORE_DAMAGED', 'The blob store is damaged: %s')

// Validates the media types that stores and apps supply, and recognizes the placeholders that mean "unknown".
import { essenceOf, OCTET_STREAM } from './kinds.ts'

const TOKEN = /[\w!#$%&'*+.^`|~-]+/.source
const QUOTED = /"(?:[\t\x20\x21\x23-\x5b\x5d-\x7e]|\\[\t\x20-\x7e])*"/.source
/** The grammar of a media type, from RFC 9110 section 8.3.1. */
const MEDIA_TYPE = new RegExp(`^${TOKEN}/${TOKEN}(?:[ \\t]*;(?:[ \\t]*${TOKEN}=(?:${TOKEN}|${QUOTED}))?)*$`)
const MAX_TYPE_LENGTH = 1024

/** The types that uploaders and object stores write when they do not know the real type. */
const PLACEHOLDERS = new Set([
  OCTET_STREAM,
  'binary/octet-stream',
  'application/unknown',
  'unknown/unknown',
  // curl sends this type by default for any upload.
  'application/x-www-form-urlencoded',
])

/** If `value` is a single well-formed media type, returns it trimmed. Otherwise returns `undefined`. */
export function wellFormedType(value: unknown): string | undefined {
  const type = typeof value === 'string' && value.length <= MAX_TYPE_LENGTH ? value.trim() : ''
  return MEDIA_TYPE.test(type) && !essenceOf(type).endsWith('/*') ? type : undefined
}

export function isPlaceholder(type: string): boolean {
  return PLACEHOLDERS.has(essenceOf(type))
}

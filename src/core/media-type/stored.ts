import { essenceOf, OCTET_STREAM } from './kinds.ts'

const TOKEN = /[\w!#$%&'*+.^`|~-]+/.source
const QUOTED = /"(?:[\t\x20\x21\x23-\x5b\x5d-\x7e]|\\[\t\x20-\x7e])*"/.source
/** RFC 9110 section 8.3.1. */
const MEDIA_TYPE = new RegExp(`^${TOKEN}/${TOKEN}(?:[ \\t]*;(?:[ \\t]*${TOKEN}=(?:${TOKEN}|${QUOTED}))?)*$`)
const LONGEST_TYPE = 1024

/** What uploaders and object stores write when they do not know. */
const PLACEHOLDERS = new Set([
  OCTET_STREAM,
  'binary/octet-stream',
  'application/unknown',
  'unknown/unknown',
  // What curl claims for any upload.
  'application/x-www-form-urlencoded',
])

/** `value` without surrounding space, if it is one well-formed media type. */
export function wellFormedType(value: unknown): string | undefined {
  const type = typeof value === 'string' && value.length <= LONGEST_TYPE ? value.trim() : ''
  return MEDIA_TYPE.test(type) && !essenceOf(type).endsWith('/*') ? type : undefined
}

export function isPlaceholder(type: string): boolean {
  return PLACEHOLDERS.has(essenceOf(type))
}

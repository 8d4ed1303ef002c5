// Creates, parses and compares entity tags (RFC 9110 section 8.8.3).

const ENTITY_TAG = /^(?:W\/)?"[\x21\x23-\x7e\x80-\xff]*"$/
const NOT_IN_A_TAG = /[^\x21\x23\x24\x26-\x7e]+/g
/** Matches one member of a list of tags. A tag may contain commas, so the list cannot simply be split on them. */
const LISTED_TAG = /[ \t,]*((?:W\/)?"[^"]*")[ \t]*(?:,|$)/y

/** Returns a valid entity tag unchanged. Any other value is quoted, with forbidden characters percent-encoded. */
export function toEntityTag(value: string): string {
  if (ENTITY_TAG.test(value)) return value
  // Keep the W/ prefix of a malformed weak tag outside the quotes, or the result would be a strong tag.
  if (/^W\//i.test(value)) return weaken(toEntityTag(value.slice(2).replace(/^(W\/)+/i, '')))
  return `"${value.replace(NOT_IN_A_TAG, (run) => encodeURIComponent(run.toWellFormed()))}"`
}

export function isWeak(tag: string): boolean {
  return tag.startsWith('W/')
}

export function weaken(tag: string): string {
  return isWeak(tag) ? tag : `W/${tag}`
}

/** Returns the entity tag for another representation of the same content, such as its gzip encoding. */
export function variantTag(tag: string, variant: string): string {
  return `${tag.slice(0, -1)}-${variant}"`
}

/** Returns the entity tags in a list, stopping at the first member that is not a tag. */
export function parseTagList(header: string): string[] {
  const tags: string[] = []
  LISTED_TAG.lastIndex = 0
  for (let tag = LISTED_TAG.exec(header)?.[1]; tag; tag = LISTED_TAG.exec(header)?.[1]) tags.push(tag)
  return tags
}

/** Performs the strong comparison of RFC 9110 section 8.8.3.2, in which a weak tag matches nothing. */
export function strongMatch(a: string, b: string | undefined): boolean {
  return a === b && !isWeak(a)
}

/** Performs the weak comparison of RFC 9110 section 8.8.3.2, which ignores the W/ prefix. */
export function weakMatch(a: string, b: string | undefined): boolean {
  return b !== undefined && weaken(a) === weaken(b)
}

const ENTITY_TAG = /^(?:W\/)?"[\x21\x23-\x7e\x80-\xff]*"$/
const NOT_IN_A_TAG = /[^\x21\x23\x24\x26-\x7e]+/g
/** A tag may hold commas, so a list cannot be split on them. */
const LISTED_TAG = /[ \t,]*((?:W\/)?"[^"]*")[ \t]*(?:,|$)/y

/** A valid entity tag as it is; anything else quoted, with what a tag cannot hold percent-encoded. */
export function toEntityTag(value: string): string {
  if (ENTITY_TAG.test(value)) return value
  // Quoting a weak tag that is badly written would make it a strong one.
  if (/^W\//i.test(value)) return weaken(toEntityTag(value.slice(2).replace(/^(W\/)+/i, '')))
  return `"${value.replace(NOT_IN_A_TAG, (run) => encodeURIComponent(run.toWellFormed()))}"`
}

export function isWeak(tag: string): boolean {
  return tag.startsWith('W/')
}

export function weaken(tag: string): string {
  return isWeak(tag) ? tag : `W/${tag}`
}

/** The tag of another representation of the same content. */
export function variantTag(tag: string, variant: string): string {
  return `${tag.slice(0, -1)}-${variant}"`
}

/** The tags of a list, up to the first thing that is none. */
export function parseTagList(header: string): string[] {
  const tags: string[] = []
  LISTED_TAG.lastIndex = 0
  for (let tag = LISTED_TAG.exec(header)?.[1]; tag; tag = LISTED_TAG.exec(header)?.[1]) tags.push(tag)
  return tags
}

/** RFC 9110 section 8.8.3.2. */
export function strongMatch(a: string, b: string | undefined): boolean {
  return a === b && !isWeak(a)
}

export function weakMatch(a: string, b: string | undefined): boolean {
  return b !== undefined && weaken(a) === weaken(b)
}

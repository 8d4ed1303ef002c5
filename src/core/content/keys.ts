// What all stores do alike with keys: hide them, order them, and say that one is no content.
import { isRecord, type Rule } from '../../util/option-rules.ts'
import { nextTurn } from '../../util/waiting.ts'
import { withOrigin } from './description.ts'
import type { Content, FolderEntry, OpenContext, Origin, Store, StoreContext } from './types.ts'

const HIDDEN_SEGMENT = /(?:^|\/)\.(?!well-known(?:\/|$))/
/** So many names are sorted in a few milliseconds. */
const SORTED_AT_ONCE = 4096

/** Whether a name on the way starts with a dot. `.well-known` is meant to be found (RFC 8615). */
export function isHidden(key: string): boolean {
  return HIDDEN_SEGMENT.test(key)
}

/** Orders by code point, as S3 does. Plain `<` would put emoji before some other characters. */
export function compareNames(a: string, b: string): number {
  let at = 0
  while (at < a.length && a.charCodeAt(at) === b.charCodeAt(at)) at++
  return (a.codePointAt(at) ?? -1) - (b.codePointAt(at) ?? -1)
}

/** A sorted copy. It is made in steps, between which other requests get their turn. */
export async function sortByName<Named extends { name: string }>(items: Named[]): Promise<Named[]> {
  const byName = (a: Named, b: Named): number => compareNames(a.name, b.name)
  if (items.length <= SORTED_AT_ONCE) return items.toSorted(byName)
  const middle = items.length >> 1
  const [first, second] = [await sortByName(items.slice(0, middle)), await sortByName(items.slice(middle))]
  await nextTurn()
  // The engine's sort finds the two runs, and only merges them.
  return first.concat(second).sort(byName)
}

/** The index of the first of `sorted` whose name `isPast`, which must then hold for all later ones too. */
export function firstIndexWhere(sorted: readonly { name: string }[], isPast: (name: string) => boolean): number {
  let [low, high] = [0, sorted.length]
  while (low < high) {
    const middle = (low + high) >>> 1
    if (isPast(sorted[middle]?.name ?? '')) high = middle
    else low = middle + 1
  }
  return low
}

/** A key of a store that has no folders of its own. */
export interface ListedKey {
  name: string
  size: number
  modifiedAt: number
}

/** Whether one of `keys`, which are sorted, lies in `folder`. */
export function hasFolder(keys: ListedKey[], folder: string): boolean {
  return (
    folder === '' ||
    Boolean(keys[firstIndexWhere(keys, (key) => compareNames(key, folder) >= 0)]?.name.startsWith(folder))
  )
}

/** The files and subfolders that sorted `keys` make of `folder`. */
export async function* entriesOf(keys: ListedKey[], folder: string, after = ''): AsyncGenerator<FolderEntry> {
  let index = firstIndexWhere(keys, (key) => compareNames(key, folder + after) > 0)
  for (let key = keys[index]; key?.name.startsWith(folder); key = keys[index]) {
    const slash = key.name.indexOf('/', folder.length)
    if (slash < 0) {
      yield { name: key.name.slice(folder.length), size: key.size, lastModified: new Date(key.modifiedAt) }
      index++
      continue
    }
    const subfolder = key.name.slice(0, slash + 1)
    if (compareNames(subfolder, folder + after) > 0) yield { name: subfolder.slice(folder.length) }
    index = firstIndexWhere(keys, (other) => compareNames(other, subfolder) > 0 && !other.startsWith(subfolder))
  }
}

/** What `open` gives for a key that names a folder: a marker for a caller that wants one, and else nothing. */
export function folderMarker(folder: Origin['folder'], context: OpenContext | undefined): Content | undefined {
  return context?.folderMarkers ? withOrigin<Content>({ size: 0, read: () => new Uint8Array() }, { folder }) : undefined
}

/** Says at debug level why `key` is not found. */
export function logNotFound(key: string, reason: string, context: Pick<StoreContext, 'log'> | undefined): undefined {
  context?.log?.debug({ key, reason }, 'key not found')
  return undefined
}

/** Gives `store` an id that `{ ...store }` leaves behind, since a wrapper may serve other content under the same keys. */
export function withId<Some extends Store>(id: string, store: Some): Some {
  return Object.defineProperty(store, 'id', { value: id })
}

export const aStore: Rule = [
  'a store: an object with an open(key) method',
  (value) => isRecord(value) && typeof value.open === 'function',
]

// Helpers for keys that all stores share: hiding dotfiles, sorting names, listing folders and reporting a missing key.
import { isRecord, type Rule } from '../../util/option-rules.ts'
import { nextTurn } from '../../util/waiting.ts'
import { withOrigin } from './description.ts'
import type { Content, FolderEntry, OpenContext, Origin, Store, StoreContext } from './types.ts'

const HIDDEN_SEGMENT = /(?:^|\/)\.(?!well-known(?:\/|$))/
/** The most names that are sorted without yielding to the event loop. Sorting this many takes a few milliseconds. */
const MAX_SORTED_PER_TURN = 4096

/** Returns whether any segment of `key` starts with a dot. `.well-known` is exempt, because it is public (RFC 8615). */
export function isHidden(key: string): boolean {
  return HIDDEN_SEGMENT.test(key)
}

/**
 * Compares names by code point, as S3 does. The `<` operator compares UTF-16 units instead, and so puts emoji before
 * some characters that have lower code points.
 */
export function compareNames(a: string, b: string): number {
  let index = 0
  while (index < a.length && a.charCodeAt(index) === b.charCodeAt(index)) index++
  return (a.codePointAt(index) ?? -1) - (b.codePointAt(index) ?? -1)
}

/**
 * Returns a copy of `items` sorted by name. A long list is sorted in steps, so that other requests can run in between.
 */
export async function sortByName<Named extends { name: string }>(items: Named[]): Promise<Named[]> {
  const byName = (a: Named, b: Named): number => compareNames(a.name, b.name)
  if (items.length <= MAX_SORTED_PER_TURN) return items.toSorted(byName)
  const middle = items.length >> 1
  const first = await sortByName(items.slice(0, middle))
  const second = await sortByName(items.slice(middle))
  await nextTurn()
  // V8's sort detects the two sorted runs and only merges them.
  return first.concat(second).sort(byName)
}

/**
 * Returns the index of the first item whose name satisfies `isPast`, or the length of `sorted` if there is none. This
 * is a binary search, so `isPast` must also hold for every later item.
 */
export function firstIndexWhere(sorted: readonly { name: string }[], isPast: (name: string) => boolean): number {
  let low = 0
  let high = sorted.length
  while (low < high) {
    const middle = (low + high) >>> 1
    if (isPast(sorted[middle]?.name ?? '')) high = middle
    else low = middle + 1
  }
  return low
}

/** Describes one file of a store that has no real folders. A folder such as `a/` exists only as a prefix of keys. */
export interface ListedKey {
  name: string
  size: number
  modifiedAt: number
}

/** Returns whether any of the sorted `keys` lies in `folder`. The root folder always exists. */
export function hasFolder(keys: ListedKey[], folder: string): boolean {
  if (folder === '') return true
  const candidate = keys[firstIndexWhere(keys, (key) => compareNames(key, folder) >= 0)]
  return candidate?.name.startsWith(folder) ?? false
}

/**
 * Yields the files and subfolders directly in `folder`, but only those whose names sort after `after`. `keys` must be
 * sorted.
 */
export async function* listFolderEntries(keys: ListedKey[], folder: string, after = ''): AsyncGenerator<FolderEntry> {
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
    // Skip all the keys inside the subfolder.
    index = firstIndexWhere(keys, (other) => compareNames(other, subfolder) > 0 && !other.startsWith(subfolder))
  }
}

/**
 * Returns the result that a store's `open` should give when the key is a folder. Normally the result is `undefined`, as
 * for a missing key. A caller that needs to tell the two cases apart sets `context.folderMarkers`, and gets empty
 * content whose `origin.folder` is set.
 */
export function folderMarker(folder: Origin['folder'], context: OpenContext | undefined): Content | undefined {
  return context?.folderMarkers ? withOrigin<Content>({ size: 0, read: () => new Uint8Array() }, { folder }) : undefined
}

/** Logs at debug level why `key` was not found. Returns `undefined`, so that `open` can return the call's result. */
export function logNotFound(key: string, reason: string, context: Pick<StoreContext, 'log'> | undefined): undefined {
  context?.log?.debug({ key, reason }, 'key not found')
  return undefined
}

/**
 * Gives `store` a non-enumerable `id`. A wrapper made with `{ ...store }` must not inherit the id, because the wrapper
 * may serve different content under the same keys.
 */
export function withId<SomeStore extends Store>(id: string, store: SomeStore): SomeStore {
  return Object.defineProperty(store, 'id', { value: id })
}

/** The validation rule for an option whose value is a store. */
export const aStore: Rule = [
  'a store: an object with an open(key) method',
  (value) => isRecord(value) && typeof value.open === 'function',
]

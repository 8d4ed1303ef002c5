// The entries that go into a ZIP: what makes one valid, and what tells its versions apart.
import { isDate } from 'node:util/types'
import { hasStrongValidator } from '../content/description.ts'
import type { OpenContext, ReadContext } from '../content/types.ts'
import { InvalidSource } from '../errors.ts'
import type { HeldSource } from '../response/options.ts'
import { isSafeName } from './names.ts'

export interface ZipEntry {
  /** The path in the archive, with forward slashes. One that ends in a slash is a folder, of size 0. */
  name: string
  size: number
  /** Gives anything that `sendContent` takes. It is called when the bytes or their CRC are needed. */
  open(context: OpenContext & ReadContext): HeldSource | PromiseLike<HeldSource>
  etag?: string | null
  lastModified?: Date | null
  /** Spares a range the reading of this entry. */
  crc32?: number | null
}

/** Throws for an entry that would make a bad archive. `names` gathers those seen so far. */
export function checkEntry(entry: ZipEntry, names: Set<string>): void {
  const fault = faultOf(Object(entry), names)
  if (fault) throw new InvalidSource(`the ZIP entry ${JSON.stringify(entry?.name)} ${fault}`)
  names.add(entry.name)
}

function faultOf({ name, size, open, lastModified, crc32 }: ZipEntry, names: Set<string>): string | undefined {
  if (typeof name !== 'string' || !isSafeName(name)) return 'needs a relative name without "..", "." or empty segments'
  if (names.has(name)) return 'is a duplicate'
  if (!Number.isSafeInteger(size) || size < 0) return 'needs a "size" that is a whole number, 0 or more'
  if (name.endsWith('/')) return size > 0 ? 'is a folder, and so needs the size 0' : undefined
  if (typeof open !== 'function') return 'needs an "open" function'
  if (lastModified && !(isDate(lastModified) && lastModified.toJSON())) return 'has a "lastModified" that is no Date'
  return Number.isInteger(crc32 ?? 0) ? undefined : 'has a "crc32" that is no whole number'
}

/** What tells this version of the entry from every other, or `undefined` if nothing does. */
export function versionOf({ name, size, etag, lastModified }: ZipEntry): string | undefined {
  const validators = { etag: etag ? String(etag) : undefined, lastModified: lastModified ?? undefined }
  if (!hasStrongValidator(validators) && !name.endsWith('/')) return undefined
  return JSON.stringify([name, size, validators.etag, lastModified?.getTime()])
}

// The entries that go into a ZIP: what makes one valid, what tells its versions apart, and whether content fits it.
import { inspect } from 'node:util'
import { isDate, isUint8Array } from 'node:util/types'
import createError from '@fastify/error'
import { hasStrongValidator } from '../core/content/description.ts'
import type { AnyContent, OpenContext, ReadContext } from '../core/content/types.ts'
import { InvalidSource } from '../core/errors.ts'
import { toEntityTag } from '../core/http/entity-tags.ts'
import type { HeldSource } from '../core/response/options.ts'
import { isSafeName } from './names.ts'

/** Drivers of databases give a 64-bit column as a string or a bigint. */
type WholeNumber = number | string | bigint

export interface ZipEntry {
  /** The path in the archive, with forward slashes. One that ends in a slash is a folder, of size 0. */
  name: string
  size: WholeNumber
  /** Gives anything that `sendContent` takes. It is called when the bytes or their CRC are needed. */
  open(context: OpenContext & ReadContext): HeldSource | PromiseLike<HeldSource>
  /**
   * The app's own word for these bytes, such as a row's hash or revision. It must change whenever they do. With it,
   * neither `etag` nor `lastModified` is compared with the content.
   */
  version?: WholeNumber | Date | Uint8Array | null
  etag?: string | null
  lastModified?: Date | null
  /** Spares a range the reading of this entry. */
  crc32?: WholeNumber | null
  /** The file may be run once it is unpacked. */
  executable?: boolean | null
}

/** It has the code of a changed file, since that is the usual cause, and a route then lists the folder once more. */
const EntryMismatch = createError('FST_CONTENT_FILE_CHANGED', 'The ZIP entry %s %s')

/** Throws for an entry that would make a bad archive under `name`. `names` gathers those seen so far. */
export function checkEntry(entry: ZipEntry, name: string, names: Set<string>): void {
  const fault = faultOfName(name, names) ?? faultOfFields(entry, name.endsWith('/'))
  if (fault) throw new InvalidSource(`the ZIP entry ${JSON.stringify(entry.name)} ${fault}`)
  names.add(name)
}

function faultOfName(name: string, names: Set<string>): string | undefined {
  if (!isSafeName(name)) return 'needs a relative name without "..", "." or empty segments, or the option "rename"'
  return names.has(name) ? 'is a duplicate, and needs another name or the option "rename"' : undefined
}

function faultOfFields({ size, open, version, lastModified, crc32 }: ZipEntry, isFolder: boolean): string | undefined {
  if (!isWhole(size) || Number(size) < 0)
    return `needs a "size" that is a whole number, 0 or more, and not ${inspect(size)}`
  if (lastModified && !isValidDate(lastModified)) return 'has a "lastModified" that is no Date'
  if (isFolder) return Number(size) > 0 ? 'is a folder, and so needs the size 0' : undefined
  if (typeof open !== 'function') return 'needs an "open" function'
  if (!isVersion(version ?? '')) return 'has a "version" that is no string, number, Date or Buffer'
  return isWhole(crc32 ?? 0) ? undefined : 'has a "crc32" that is no whole number'
}

function isWhole(value: unknown): boolean {
  const isNumeric =
    typeof value === 'string' ? /^-?\d+$/.test(value) : typeof value === 'number' || typeof value === 'bigint'
  return isNumeric && Number.isSafeInteger(Number(value))
}

function isValidDate(value: unknown): boolean {
  return isDate(value) && !Number.isNaN(value.getTime())
}

function isVersion(value: unknown): boolean {
  if (typeof value === 'string' || typeof value === 'bigint') return true
  return Number.isFinite(value) || isValidDate(value) || isUint8Array(value)
}

/** The entry's `version` as text. An empty column says nothing of the bytes, and so counts as none. */
function ownVersionOf({ version }: ZipEntry): string | undefined {
  if (isUint8Array(version)) return Buffer.from(version).toString('hex') || undefined
  return isDate(version) ? version.toJSON() : String(version ?? '') || undefined
}

/** What tells this version of the entry, packed under `name`, from every other, or `undefined` if nothing does. */
export function versionOf(entry: ZipEntry, name: string): string | undefined {
  const etag = entry.etag ? String(entry.etag) : undefined
  const lastModified = entry.lastModified ?? undefined
  const own = ownVersionOf(entry)
  if (!own && !hasStrongValidator({ etag, lastModified }) && !name.endsWith('/')) return undefined
  return JSON.stringify([name, Number(entry.size), own ? { own } : etag, lastModified?.getTime()])
}

/** Gives back `content` if it is what the entry describes, and else throws. */
export function checkContent(entry: ZipEntry, content: AnyContent | undefined): AnyContent {
  if (!content) throw new EntryMismatch(JSON.stringify(entry.name), 'has gone: opening it gave no content')
  const { etag, lastModified } = content
  const size = content.size ?? content.streamSize
  if (size !== undefined && size !== Number(entry.size)) throw mismatch(entry, 'size', size)
  if (ownVersionOf(entry)) return content
  // Dates count only where tags cannot, and by the second, since a listing may be more exact than a header.
  if (etag && entry.etag) {
    if (etag !== entry.etag && bareTag(etag) !== bareTag(entry.etag)) throw mismatch(entry, 'etag', etag)
  } else if (
    lastModified &&
    entry.lastModified &&
    Math.abs(Number(lastModified) - Number(entry.lastModified)) >= 1000
  ) {
    throw mismatch(entry, 'lastModified', lastModified)
  }
  return content
}

function bareTag(etag: string): string {
  return toEntityTag(String(etag)).replace(/^W\//, '')
}

/** The error for content whose `field` turns out to be `found`, which is not what the entry says. */
export function mismatch(entry: ZipEntry, field: 'size' | 'etag' | 'lastModified' | 'crc32', found: unknown): Error {
  const show = (value: unknown): string => (isDate(value) ? value.toJSON() : String(value))
  const values = `has the ${field} ${show(entry[field])}, but its content has ${show(found)}`
  return new EntryMismatch(JSON.stringify(entry.name), values)
}

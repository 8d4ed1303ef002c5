// Defines the entries of a generated ZIP. This file validates an entry, derives its version, and checks that the opened
// content matches it.
import { inspect } from 'node:util'
import { isDate, isUint8Array } from 'node:util/types'
import createError from '@fastify/error'
import { hasStrongValidator } from '../core/content/description.ts'
import type { AnyContent, OpenContext, ReadContext } from '../core/content/types.ts'
import { InvalidSource } from '../core/errors.ts'
import { toEntityTag } from '../core/http/entity-tags.ts'
import type { HeldSource } from '../core/response/options.ts'
import { isSafeName } from './names.ts'

/** An integer. Strings and bigints are accepted because database drivers return 64-bit columns in those forms. */
type WholeNumber = number | string | bigint

export interface ZipEntry {
  /** The path in the archive, with forward slashes. A path that ends in a slash is a folder, and must have size 0. */
  name: string
  size: WholeNumber
  /** Returns anything that `sendContent` accepts. This function is called when the bytes or their CRC are needed. */
  open(context: OpenContext & ReadContext): HeldSource | PromiseLike<HeldSource>
  /**
   * The app's identifier for these bytes, such as a row's hash or revision. It must change whenever the bytes change.
   * If `version` is given, neither `etag` nor `lastModified` is compared with the content.
   */
  version?: WholeNumber | Date | Uint8Array | null
  etag?: string | null
  lastModified?: Date | null
  /** The CRC-32 of the bytes. If it is given, a range request need not read this entry to compute the CRC. */
  crc32?: WholeNumber | null
  /** Whether the file is executable once it is unpacked. */
  executable?: boolean | null
}

/**
 * The error for opened content that differs from what its entry states. The usual cause is a file that changed after
 * its folder was listed. The error therefore has the code `FST_CONTENT_FILE_CHANGED`, which makes the route that serves
 * the folder list it again.
 */
const EntryMismatch = createError('FST_CONTENT_FILE_CHANGED', 'The ZIP entry %s %s')

/**
 * Throws if `entry` would make an invalid archive under `name`. Otherwise adds `name` to `names`, which holds the names
 * seen so far.
 */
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
  if (!isWholeNumber(size) || Number(size) < 0)
    return `needs a "size" that is a whole number, 0 or more, and not ${inspect(size)}`
  if (lastModified && !isValidDate(lastModified)) return 'has a "lastModified" that is no Date'
  if (isFolder) return Number(size) > 0 ? 'is a folder, and so needs the size 0' : undefined
  if (typeof open !== 'function') return 'needs an "open" function'
  if (!isVersion(version ?? '')) return 'has a "version" that is no string, number, Date or Buffer'
  return isWholeNumber(crc32 ?? 0) ? undefined : 'has a "crc32" that is no whole number'
}

function isWholeNumber(value: unknown): boolean {
  if (typeof value === 'string') return /^-?\d+$/.test(value) && Number.isSafeInteger(Number(value))
  return (typeof value === 'number' || typeof value === 'bigint') && Number.isSafeInteger(Number(value))
}

function isValidDate(value: unknown): boolean {
  return isDate(value) && !Number.isNaN(value.getTime())
}

function isVersion(value: unknown): boolean {
  if (typeof value === 'string' || typeof value === 'bigint') return true
  return Number.isFinite(value) || isValidDate(value) || isUint8Array(value)
}

/** Returns the entry's `version` as text. An empty value says nothing about the bytes, and so counts as no version. */
function explicitVersionOf({ version }: ZipEntry): string | undefined {
  if (isUint8Array(version)) return Buffer.from(version).toString('hex') || undefined
  if (isDate(version)) return version.toJSON()
  return String(version ?? '') || undefined
}

/**
 * Returns a string that identifies this version of the entry under `name`, or `undefined` if the entry has no usable
 * validator.
 */
export function entryVersion(entry: ZipEntry, name: string): string | undefined {
  const etag = entry.etag ? String(entry.etag) : undefined
  const lastModified = entry.lastModified ?? undefined
  const own = explicitVersionOf(entry)
  if (!own && !hasStrongValidator({ etag, lastModified }) && !name.endsWith('/')) return undefined
  return JSON.stringify([name, Number(entry.size), own ? { own } : etag, lastModified?.getTime()])
}

/** Returns `content` if it matches what the entry describes, and otherwise throws. */
export function checkEntryContent(entry: ZipEntry, content: AnyContent | undefined): AnyContent {
  if (!content) throw new EntryMismatch(JSON.stringify(entry.name), 'has gone: opening it gave no content')
  const { etag, lastModified } = content
  const size = content.size ?? content.streamSize
  if (size !== undefined && size !== Number(entry.size)) throw entryMismatchError(entry, 'size', size)
  if (explicitVersionOf(entry)) return content
  // Compare dates only if ETags are unavailable. Ignore differences under a second, because a date from a folder
  // listing may have milliseconds that a Last-Modified header lacks.
  if (etag && entry.etag) {
    if (etag !== entry.etag && opaqueEntityTag(etag) !== opaqueEntityTag(entry.etag))
      throw entryMismatchError(entry, 'etag', etag)
  } else if (
    lastModified &&
    entry.lastModified &&
    Math.abs(Number(lastModified) - Number(entry.lastModified)) >= 1000
  ) {
    throw entryMismatchError(entry, 'lastModified', lastModified)
  }
  return content
}

/** Returns `etag` in quotes and without the `W/` prefix, for a weak comparison. */
function opaqueEntityTag(etag: string): string {
  return toEntityTag(String(etag)).replace(/^W\//, '')
}

/** Returns the error for content whose `field` has the value `found` instead of the value that the entry states. */
export function entryMismatchError(
  entry: ZipEntry,
  field: 'size' | 'etag' | 'lastModified' | 'crc32',
  found: unknown,
): Error {
  const show = (value: unknown): string => (isDate(value) ? value.toJSON() : String(value))
  const values = `has the ${field} ${show(entry[field])}, but its content has ${show(found)}`
  return new EntryMismatch(JSON.stringify(entry.name), values)
}

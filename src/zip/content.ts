// Implements `zipContent`, which presents a list of entries as a seekable ZIP file. The members are stored
// uncompressed, so the position of every byte follows from the members' names and sizes.
import { createHash } from 'node:crypto'
import type { Content, GivenMetadata, Metadata, Read } from '../core/content/types.ts'
import { InvalidSource } from '../core/errors.ts'
import { aBoolean, checkOption } from '../util/option-rules.ts'
import type { ChecksumSource } from './checksums.ts'
import { checkEntry, entryVersion, type ZipEntry } from './entries.ts'
import { distinctNames } from './names.ts'
import { PackedEntry, type SourceOf } from './packed-entry.ts'
import { readArchive } from './packing.ts'
import { directoryHeaderLength, endRecords, memberLength } from './records.ts'

export interface ZipContentOptions extends GivenMetadata {
  /** Whether duplicate or unsafe names are changed instead of being rejected. */
  rename?: boolean
}

/** Returns a ZIP file of `entries`, in their order. Throws if an entry would make an invalid archive. */
export function zipContent(entries: Iterable<ZipEntry>, options?: ZipContentOptions): Content {
  if (typeof entries?.[Symbol.iterator] !== 'function') throw new InvalidSource('zipContent takes a list of entries')
  const { rename = false, ...metadata } = options ?? {}
  checkOption('rename', rename, aBoolean)
  const entryList = [...entries]
  const givenNames = entryList.map((entry) => entry?.name)
  const unnamedIndex = givenNames.findIndex((name) => typeof name !== 'string')
  if (unnamedIndex >= 0)
    throw new InvalidSource(`the ZIP entry at index ${unnamedIndex} needs a relative name that is a string`)
  const names = rename ? distinctNames(givenNames) : givenNames
  const layout = new ZipLayout<ZipEntry>((entry) => entry)
  for (const [index, entry] of entryList.entries()) layout.add(entry, names[index] as string)
  return layout.toContent(metadata)
}

/** Builds the layout of an archive by assigning each added entry its position. */
export class ZipLayout<Entry extends ZipEntry> {
  readonly #sourceOf: SourceOf
  readonly #names = new Set<string>()
  readonly #entries: PackedEntry[] = []
  #membersLength = 0
  #directoryLength = 0
  /**
   * A running hash of the entries' versions, for the ETag. The hash is dropped if any entry has no version, because the
   * archive then has no version either.
   */
  #versionHash: ReturnType<typeof createHash> | undefined = createHash('sha256')

  /** `sourceOf` returns the cache key for an entry's CRC. */
  constructor(sourceOf: (entry: Entry) => ChecksumSource) {
    this.#sourceOf = sourceOf as SourceOf
  }

  /** Appends `entry` to the archive under `name`. Throws if the entry or the name is invalid. */
  add(entry: Entry, name: string): void {
    checkEntry(entry, name, this.#names)
    const version = entryVersion(entry, name)
    const sourceOf = version ? this.#sourceOf : undefined
    const packed = new PackedEntry(entry, name, sourceOf, this.#membersLength, this.#directoryLength)
    this.#entries.push(packed)
    this.#membersLength += memberLength(packed)
    this.#directoryLength += directoryHeaderLength(packed)
    const headerFields = `${packed.givenCrc32}${packed.isExecutable ? 'x' : ''}`
    this.#versionHash = version ? this.#versionHash?.update(version + headerFields) : undefined
  }

  /** Finishes the layout and returns the archive as content. */
  toContent(metadata?: GivenMetadata): Content {
    const entries = this.#entries
    const directoryAt = this.#membersLength
    const end = endRecords(entries.length, directoryAt, this.#directoryLength)
    const archive = { entries, directoryAt, endAt: directoryAt + this.#directoryLength, end }
    const read: Read = (offset, length, { signal }) => readArchive(archive, { offset, length }, signal, false)
    read.anyLength = true
    read.lend = async function* (pieces, { signal }) {
      for (const piece of pieces) {
        if (Buffer.isBuffer(piece)) yield piece
        else yield* readArchive(archive, piece, signal, true)
      }
    }
    return {
      ...(metadata as Metadata),
      type: metadata?.type ?? 'application/zip',
      etag: metadata?.etag ?? this.#computeEtag(),
      size: archive.endAt + end.length,
      read,
    }
  }

  /** Returns a strong ETag from the versions of all entries, or `undefined` if an entry has no version. */
  #computeEtag(): string | undefined {
    if (!this.#versionHash) return undefined
    return `"${this.#versionHash.digest('base64url').slice(0, 27)}"`
  }
}

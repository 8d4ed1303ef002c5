// A ZIP file as seekable content. Its members are stored, so the place of every byte follows from their names and sizes.
import { createHash } from 'node:crypto'
import type { Content, GivenMetadata, Metadata, Read } from '../core/content/types.ts'
import { InvalidSource } from '../core/errors.ts'
import { aBoolean, checkOption } from '../util/option-rules.ts'
import type { ChecksumSource } from './checksums.ts'
import { checkEntry, versionOf, type ZipEntry } from './entries.ts'
import { distinctNames } from './names.ts'
import { PackedEntry, type SourceOf } from './packed-entry.ts'
import { readArchive } from './packing.ts'
import { directoryHeaderLength, endRecords, memberLength } from './records.ts'

export interface ZipContentOptions extends GivenMetadata {
  /** Names that are duplicates or unsafe to unpack are changed, and not refused. */
  rename?: boolean
}

/** A ZIP of `entries`, in their order. Throws for an entry that would make a bad archive. */
export function zipContent(entries: Iterable<ZipEntry>, options?: ZipContentOptions): Content {
  if (typeof entries?.[Symbol.iterator] !== 'function') throw new InvalidSource('zipContent takes a list of entries')
  const { rename = false, ...metadata } = options ?? {}
  checkOption('rename', rename, aBoolean)
  const all = [...entries]
  const given = all.map((entry) => entry?.name)
  const unnamed = given.findIndex((name) => typeof name !== 'string')
  if (unnamed >= 0) throw new InvalidSource(`the ZIP entry at index ${unnamed} needs a relative name that is a string`)
  const names = rename ? distinctNames(given) : given
  const layout = new Layout<ZipEntry>((entry) => entry)
  for (const [index, entry] of all.entries()) layout.add(entry, names[index] as string)
  return layout.toContent(metadata)
}

/** An archive in the making. */
export class Layout<Entry extends ZipEntry> {
  readonly #sourceOf: SourceOf
  readonly #names = new Set<string>()
  readonly #entries: PackedEntry[] = []
  #membersLength = 0
  #directoryLength = 0
  /** Gone once an entry has no version, since the archive then has none either. */
  #versions: ReturnType<typeof createHash> | undefined = createHash('sha256')

  /** `sourceOf` says what an entry's CRC is remembered by. */
  constructor(sourceOf: (entry: Entry) => ChecksumSource) {
    this.#sourceOf = sourceOf as SourceOf
  }

  /** Packs `entry` under `name`. */
  add(entry: Entry, name: string): void {
    checkEntry(entry, name, this.#names)
    const version = versionOf(entry, name)
    const sourceOf = version ? this.#sourceOf : undefined
    const packed = new PackedEntry(entry, name, sourceOf, this.#membersLength, this.#directoryLength)
    this.#entries.push(packed)
    this.#membersLength += memberLength(packed)
    this.#directoryLength += directoryHeaderLength(packed)
    const headers = `${packed.givenCrc32}${packed.isExecutable ? 'x' : ''}`
    this.#versions = version ? this.#versions?.update(version + headers) : undefined
  }

  toContent(metadata?: GivenMetadata): Content {
    const [entries, directoryAt] = [this.#entries, this.#membersLength]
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
      etag: metadata?.etag ?? this.#versions?.digest('base64url').slice(0, 27).replace(/.*/, '"$&"'),
      size: archive.endAt + end.length,
      read,
    }
  }
}

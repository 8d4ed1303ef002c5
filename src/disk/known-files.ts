import type { SniffCache } from '../content/fast-path.ts'
import type { FileVersion } from './file-version.ts'

const IDENTITY_PARTS = 5

/**
 * The last version seen at each path, with what was learnt about its bytes; the oldest is forgotten first.
 * It is a table of numbers, since an object and a path for each file would take ten times the memory.
 * Paths that share a hash only make each other forgotten: a version is recognised by its whole identity.
 */
export class KnownFiles {
  readonly #rows = new Map<number, number>()
  readonly #pathHashes: Int32Array
  readonly #identities: BigUint64Array
  readonly #findings: SniffCache['findings'][] = []
  #nextRow = 0

  constructor(capacity: number) {
    this.#pathHashes = new Int32Array(capacity)
    this.#identities = new BigUint64Array(capacity * IDENTITY_PARTS)
  }

  /** Whether a regular file was probably seen at `path`. */
  hasSeen(path: string): boolean {
    return this.#rows.has(hashOf(path))
  }

  /** The sniffCache of `version`, if that is the one known at `path`. */
  recall(path: string, version: FileVersion): SniffCache | undefined {
    const row = this.#rows.get(hashOf(path))
    return row !== undefined && this.#holds(row, version)
      ? new RowCache(this, row, version, this.#findings[row])
      : undefined
  }

  /** A blank sniffCache for `version`, which can be recalled if the version is settled. */
  add(path: string, version: FileVersion): SniffCache {
    if (!version.settled) return {}
    const hash = hashOf(path)
    const row = this.#rows.get(hash) ?? this.#takeRow(hash)
    this.#identities.set(version.identity, row * IDENTITY_PARTS)
    this.#findings[row] = undefined
    return new RowCache(this, row, version, undefined)
  }

  note(row: number, version: FileVersion, findings: SniffCache['findings']): void {
    if (this.#holds(row, version)) this.#findings[row] = findings
  }

  #holds(row: number, { identity }: FileVersion): boolean {
    return identity.every((part, index) => BigInt.asUintN(64, part) === this.#identities[row * IDENTITY_PARTS + index])
  }

  #takeRow(hash: number): number {
    const row = this.#nextRow
    this.#nextRow = (row + 1) % this.#pathHashes.length
    if (row < this.#findings.length) this.#rows.delete(this.#pathHashes[row] ?? 0)
    this.#pathHashes[row] = hash
    this.#rows.set(hash, row)
    return row
  }
}

class RowCache implements SniffCache {
  readonly #table: KnownFiles
  readonly #row: number
  readonly #version: FileVersion
  #findings: SniffCache['findings']

  constructor(table: KnownFiles, row: number, version: FileVersion, findings: SniffCache['findings']) {
    this.#table = table
    this.#row = row
    this.#version = version
    this.#findings = findings
  }

  get findings(): SniffCache['findings'] {
    return this.#findings
  }

  set findings(findings: SniffCache['findings']) {
    this.#findings = findings
    this.#table.note(this.#row, this.#version, findings)
  }
}

/** FNV-1a, cut to the integers that V8 stores without allocating. */
function hashOf(path: string): number {
  let hash = 0x811c9dc5
  for (let at = 0; at < path.length; at++) hash = Math.imul(hash ^ path.charCodeAt(at), 0x01000193)
  return hash >> 1
}

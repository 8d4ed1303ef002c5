import { LRUCache } from 'lru-cache'
import type { FastPath } from '../content/fast-path.ts'
import { LARGE_BUFFER } from './buffer-pool.ts'
import type { FoundFile } from './file.ts'

/** What a file in memory costs beside its bytes: its objects, and the slack that both heaps keep around them. */
const ENTRY_WEIGHT = 4096
/** A full cache takes in one miss of so many: popular files soon get in, and a scan does not churn the memory. */
const ADMIT_ONE_IN = 256

export interface FileInMemory extends FoundFile {
  fastPath: FastPath
  file?: undefined
}

/** The bytes of small files, by path. */
export class FileMemory {
  readonly #size: number
  readonly #files: LRUCache<string, FileInMemory>
  #misses = 0

  constructor(size: number) {
    this.#size = size
    this.#files = new LRUCache({
      maxSize: Math.max(size, 1),
      sizeCalculation: ({ version }) => version.size + ENTRY_WEIGHT,
    })
  }

  /** Whether a file of this size is small enough at all. */
  suits(size: number): boolean {
    return size <= LARGE_BUFFER && size + ENTRY_WEIGHT <= this.#size
  }

  /** Whether such a file is wanted this time. */
  admits(size: number): boolean {
    const full = this.#files.calculatedSize + size + ENTRY_WEIGHT > this.#size
    return !full || ++this.#misses % ADMIT_ONE_IN === 0
  }

  get(path: string): FileInMemory | undefined {
    return this.#files.get(path)
  }

  set(path: string, { name, version, notes }: FoundFile, bytes: Buffer): void {
    const read = (offset: number, length: number): Buffer =>
      length === bytes.length ? bytes : bytes.subarray(offset, offset + length)
    this.#files.set(path, { name, version, notes, fastPath: { sniffCache: notes, read } })
  }

  delete(path: string): void {
    this.#files.delete(path)
  }

  clear(): void {
    this.#files.clear()
  }
}

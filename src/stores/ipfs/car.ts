// A source of blocks that reads CAR files in place. Each file is indexed on first use, and again whenever it has
// changed.

import { stat } from 'node:fs/promises'
import type { CID } from 'multiformats/cid'
import { toError } from '../../util/errors.ts'
import { ignore } from '../../util/waiting.ts'
import { FileVersion } from '../shared/file-version.ts'
import { OpenFile } from '../shared/open-file.ts'
import { openFilesAreLocked } from '../shared/windows.ts'
import { type BlockSource, blockFailure, checkBlockSize, type LeafBuffers, verifyBlock } from './blocks.ts'
import { type CarContents, scanCar } from './car-index.ts'
import { UnreadableCar } from './errors.ts'

interface OpenCar extends CarContents {
  file: Pick<OpenFile, 'readInto' | 'release'>
}

/**
 * Returns a source that reads IPFS blocks from the CAR files at `paths`. On every request, the source checks the files
 * for changes and indexes a changed file again.
 */
export function carSource(paths: string[]): BlockSource {
  const cars = paths.map((path) => new CarFile(path))

  /** Returns the first copy of the block that passes verification, trying the files in order. */
  async function getInto(cid: CID, leafBuffers?: LeafBuffers): Promise<Buffer> {
    const failures: Error[] = []
    const damageNotes: string[] = []
    for (const car of cars) {
      const { file, index, brokenAt } = await car.current()
      if (brokenAt !== undefined) damageNotes.push(`; ${car.path} is cut off or damaged from byte ${brokenAt}`)
      for (const span of index.find(cid)) {
        try {
          checkBlockSize(cid, span.length)
          const block = leafBuffers?.take(span.length) ?? Buffer.allocUnsafeSlow(span.length)
          await file.readInto(block, span.offset)
          return verifyBlock(cid, block)
        } catch (error) {
          failures.push(toError(error))
        }
      }
    }
    throw blockFailure(cid, [...failures, new Error(`it is in no CAR file${damageNotes.join('')}`)])
  }

  return {
    async open() {
      const openCars = await Promise.all(cars.map((car) => car.latest()))
      return { roots: openCars.flatMap(({ roots }) => roots), get: (cid) => getInto(cid), getInto }
    },
    async close() {
      await Promise.all(cars.map((car) => car.close()))
    },
  }
}

/** Keeps the CAR file at one path open and indexed, and opens the path again if the file there has changed. */
class CarFile {
  readonly path: string
  #cached: { version: FileVersion; opening: Promise<OpenCar> } | undefined

  constructor(path: string) {
    this.path = path
  }

  /** Returns the file that is at the path now, and indexes it again if it has changed. */
  async latest(): Promise<OpenCar> {
    try {
      const stats = await stat(this.path, { bigint: true })
      if (this.#cached?.version.matches(stats)) return await this.#cached.opening
      this.close().catch(ignore)
      const cached = { version: new FileVersion(stats, Date.now()), opening: openAndIndexCar(this.path) }
      this.#cached = cached
      cached.opening.catch(() => {
        if (this.#cached === cached) this.#cached = undefined
      })
      return await cached.opening
    } catch (cause) {
      throw new UnreadableCar({ cause: new Error(this.path, { cause }) })
    }
  }

  /**
   * Returns the CAR file that `latest()` has already opened, without checking whether it has changed on disk. Falls
   * back to calling `latest()` if no file is open, and always does so on Windows.
   */
  current(): Promise<OpenCar> {
    // On Windows the file is not held open, so check the path again. The file may have been replaced, and then the old
    // index no longer fits it.
    if (openFilesAreLocked()) return this.latest()
    return this.#cached?.opening.catch(() => this.latest()) ?? this.latest()
  }

  /** Closes the file after the reads in progress have finished. */
  async close(): Promise<void> {
    const opening = this.#cached?.opening
    this.#cached = undefined
    const car = await opening?.catch(() => undefined)
    await car?.file.release()
  }
}

async function openAndIndexCar(path: string): Promise<OpenCar> {
  const file = await openCarHandle(path)
  const contents = await scanCar(file).catch(async (error) => {
    await file.release()
    throw error
  })
  if (!openFilesAreLocked()) return { file, ...contents }
  await file.release()
  return { file: reopeningCarHandle(path), ...contents }
}

/**
 * Returns a file that is opened anew for each read, because on Windows a CAR that stayed open could never be replaced.
 * A replaced file cannot yield wrong bytes, since every block is verified.
 */
function reopeningCarHandle(path: string): OpenCar['file'] {
  return {
    async readInto(buffer, offset) {
      const file = await openCarHandle(path)
      try {
        await file.readInto(buffer, offset)
      } finally {
        await file.release()
      }
    },
    release: ignore,
  }
}

async function openCarHandle(path: string): Promise<OpenFile> {
  // Pass `true` to keep all reads in the thread pool. Indexing makes many reads in a row, which would block the event
  // loop if they were synchronous.
  const file = await OpenFile.open(path, true)
  if (!file) throw new Error('it is no file that may be read')
  return file
}

import { stat } from 'node:fs/promises'
import type { CID } from 'multiformats/cid'
import { toError } from '../../util/errors.ts'
import { ignore } from '../../util/waiting.ts'
import { FileVersion } from '../shared/file-version.ts'
import { OpenFile } from '../shared/open-file.ts'
import { openFilesAreLocked } from '../shared/windows.ts'
import { type BlockSource, checkSize, type LeafBuffers, unobtainable, verify } from './blocks.ts'
import { type CarContents, scanCar } from './car-index.ts'
import { UnreadableCar } from './errors.ts'

interface OpenCar extends CarContents {
  file: Pick<OpenFile, 'readInto' | 'release'>
}

/** CAR files, read in place. Every request looks whether one has changed. */
export function carSource(paths: string[]): BlockSource {
  const cars = paths.map((path) => new CarFile(path))

  async function getInto(cid: CID, spares?: LeafBuffers): Promise<Buffer> {
    const failures: Error[] = []
    const notes: string[] = []
    for (const car of cars) {
      const { file, index, brokenAt } = await car.current()
      if (brokenAt !== undefined) notes.push(`; ${car.path} is cut off or damaged from byte ${brokenAt}`)
      for (const span of index.find(cid)) {
        try {
          checkSize(cid, span.length)
          const block = spares?.take(span.length) ?? Buffer.allocUnsafeSlow(span.length)
          await file.readInto(block, span.offset)
          return verify(cid, block)
        } catch (error) {
          failures.push(toError(error))
        }
      }
    }
    throw unobtainable(cid, [...failures, new Error(`it is in no CAR file${notes.join('')}`)])
  }

  return {
    async open() {
      const all = await Promise.all(cars.map((car) => car.latest()))
      return { roots: all.flatMap(({ roots }) => roots), get: (cid) => getInto(cid), getInto }
    },
    async close() {
      await Promise.all(cars.map((car) => car.close()))
    },
  }
}

class CarFile {
  readonly path: string
  #held: { version: FileVersion; opening: Promise<OpenCar> } | undefined

  constructor(path: string) {
    this.path = path
  }

  /** What is at the path now, indexed anew if it has changed. */
  async latest(): Promise<OpenCar> {
    try {
      const stats = await stat(this.path, { bigint: true })
      if (this.#held?.version.matches(stats)) return await this.#held.opening
      this.close().catch(ignore)
      const held = { version: new FileVersion(stats, Date.now()), opening: openCar(this.path) }
      this.#held = held
      held.opening.catch(() => {
        if (this.#held === held) this.#held = undefined
      })
      return await held.opening
    } catch (cause) {
      throw new UnreadableCar({ cause: new Error(this.path, { cause }) })
    }
  }

  /** What the last request found at the path. */
  current(): Promise<OpenCar> {
    // A file that is not held open may have been replaced since, and then the old index no longer fits it.
    if (openFilesAreLocked()) return this.latest()
    return this.#held?.opening.catch(() => this.latest()) ?? this.latest()
  }

  /** Reads that are under way finish first. */
  async close(): Promise<void> {
    const opening = this.#held?.opening
    this.#held = undefined
    const car = await opening?.catch(() => undefined)
    await car?.file.release()
  }
}

async function openCar(path: string): Promise<OpenCar> {
  const file = await openFile(path)
  const contents = await scanCar(file).catch(async (error) => {
    await file.release()
    throw error
  })
  if (!openFilesAreLocked()) return { file, ...contents }
  await file.release()
  return { file: openedForEachRead(path), ...contents }
}

/** On Windows, a CAR that stayed open could never be replaced. Blocks are verified, so a new file gives no wrong bytes. */
function openedForEachRead(path: string): OpenCar['file'] {
  return {
    async readInto(buffer, offset) {
      const file = await openFile(path)
      try {
        await file.readInto(buffer, offset)
      } finally {
        await file.release()
      }
    },
    release: ignore,
  }
}

async function openFile(path: string): Promise<OpenFile> {
  // Never inline: indexing is a long run of reads.
  const file = await OpenFile.open(path, true)
  if (!file) throw new Error('it is no file that may be read')
  return file
}

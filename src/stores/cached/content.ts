import { descriptionOf, isSeekable } from '../../content/description.ts'
import { assemble, type FastPath, fastPathOf } from '../../content/fast-path.ts'
import type { AnyContent, Awaitable, Content } from '../../content/types.ts'
import { BlockReader } from './block-reader.ts'
import { type BlockRange, blocksOf } from './blocks.ts'
import { isHit, PARTIAL } from './cache-status.ts'
import type { Entry } from './entry.ts'
import type { Fill, Reopen } from './fill.ts'
import type { Memory } from './memory.ts'
import { marginPool } from './on-disk/margin-pool.ts'

/** How one request is served from an entry. */
export interface Serving {
  cacheStatus: string
  /** The entry was there before the request. */
  aged: boolean
  /** One that the request starts out as a user of. */
  fill?: Fill
  /** The blocks that it wants, if they are best read from disk straight into the buffers that go out. */
  fromDisk?: BlockRange
}

export function cachedContent(memory: Memory, entry: Entry, reopen: Reopen, serving: Serving): Content {
  const { cacheStatus, aged, fill, fromDisk } = serving
  const fetch: Reopen = (span, signal) => {
    if (isHit(cacheStatus)) content.cacheStatus = PARTIAL
    return reopen(span, signal)
  }
  const reader = new BlockReader(memory, entry, fetch, fill)
  const fastPath: FastPath = {
    read: (offset, length, context) => reader.read({ offset, length }, context),
    readInto: fromDisk && readingInto(reader, fromDisk, entry.metadata.size),
    pool: marginPool,
    sniffCache: entry,
  }
  const content = assemble(entry.metadata, fastPath, () => reader.close())
  content.cacheStatus = cacheStatus
  const facts = content.originResponse
  if (facts && aged) content.originResponse = Object.assign({}, facts, { aged })
  return content
}

function readingInto(reader: BlockReader, wanted: BlockRange, size: number): FastPath['readInto'] {
  return async (targets) => {
    for (const target of targets) {
      const { first } = blocksOf({ offset: target.offset, length: 1 })
      // A request whose If-Range fails reads all, whatever range it asked for.
      const { last } = first < wanted.first || first > wanted.last ? blocksOf({ offset: 0, length: size }) : wanted
      await reader.readInto(target, last)
    }
  }
}

/** The inner store's content under another Cache-Status. The store may hand out one object twice, so this is a copy. */
export function passedOn(content: AnyContent, cacheStatus: string): AnyContent {
  const description = { ...descriptionOf(content), folderMarker: content.folderMarker, cacheStatus }
  const close = (): Awaitable<void> => content.close?.()
  if (!isSeekable(content)) return { ...description, stream: content.stream.bind(content), close }
  const { size } = content
  const fastPath = fastPathOf(content)
  if (fastPath) return assemble({ ...description, size }, fastPath, close)
  return { ...description, size, read: content.read.bind(content), close }
}

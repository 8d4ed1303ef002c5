import { LentBody, type SlotReader, sharedPool } from '../../content/buffers.ts'
import { isSeekable, metadataOf, originOf, withOrigin } from '../../content/description.ts'
import type { AnyContent, Awaitable, Content, Description, Read } from '../../content/types.ts'
import { BlockReader } from './block-reader.ts'
import { type BlockRange, blocksOf } from './blocks.ts'
import { isHit, PARTIAL } from './cache-status.ts'
import type { Entry } from './entry.ts'
import type { Fill, Reopen } from './fill.ts'
import type { Memory } from './memory.ts'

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
  const origin = originOf(entry.metadata)
  const describe = (status: string): Content =>
    withOrigin(content, { ...origin, aged: aged || origin.aged, cacheStatus: status })
  const fetch: Reopen = (span, signal) => {
    if (isHit(cacheStatus)) describe(PARTIAL)
    return reopen(span, signal)
  }
  const reader = new BlockReader(memory, entry, fetch, fill)
  const read: Read = (offset, length, context) => reader.read({ offset, length }, context)
  read.anyLength = true
  read.memo = entry
  if (fromDisk)
    read.lend = (pieces) =>
      new LentBody(pieces, { readInto: readingInto(reader, fromDisk, entry.metadata.size) }, sharedPool)
  const content: Content = Object.assign(metadataOf(entry.metadata), {
    size: entry.metadata.size,
    read,
    close: () => reader.close(),
  })
  return describe(cacheStatus)
}

function readingInto(reader: BlockReader, wanted: BlockRange, size: number): SlotReader['readInto'] {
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
  const description = withOrigin<Description>(metadataOf(content), { ...originOf(content), cacheStatus })
  const close = (): Awaitable<void> => content.close?.()
  if (!isSeekable(content)) return { ...description, stream: content.stream.bind(content), close }
  return { ...description, size: content.size, read: Object.assign(content.read.bind(content), content.read), close }
}

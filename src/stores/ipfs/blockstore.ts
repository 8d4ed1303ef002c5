import type { CID } from 'multiformats/cid'
import type { ReadContext } from '../../content/types.ts'
import { toError } from '../../errors.ts'
import { type BlockSource, gather, unobtainable, withDeadline } from './blocks.ts'
import type { Blockstore } from './options.ts'

/** The timeout is needed because a blockstore on a network, such as Helia's, looks for a block for ever. */
export function blockstoreSource(blockstore: Blockstore, timeout = 30_000): BlockSource {
  async function read(cid: CID, { signal }: ReadContext): Promise<Buffer> {
    const answer = await blockstore.get(cid, { signal })
    return gather(cid, answer instanceof Uint8Array ? [answer] : answer)
  }

  async function get(cid: CID, context: ReadContext): Promise<Buffer> {
    try {
      return await withDeadline(cid, timeout, context, (attempt) => read(cid, attempt))
    } catch (error) {
      throw unobtainable(cid, [toError(error)])
    }
  }

  return { open: () => ({ roots: [], get }) }
}

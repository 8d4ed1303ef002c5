import type { CID } from 'multiformats/cid'
import { readAll } from '../../content/bytes.ts'
import type { Store, StoreLog } from '../../content/types.ts'
import { toError } from '../../errors.ts'
import { type HttpStoreOptions, httpStore } from '../http/store.ts'
import { type BlockSource, type Blocks, checkSize, gather, unobtainable, withDeadline } from './blocks.ts'

/** The body of a block may take this many idle timeouts in all, so that a gateway that drips is passed over too. */
const IDLE_TIMEOUTS_PER_BLOCK = 4
const LONGEST_TIMER = 2 ** 31 - 1

interface TrustlessGateway {
  /** For the log: no path, query or credentials. */
  origin: string
  store: Store
}

/** Trustless gateways, asked for one raw block at a time. */
export function gatewaySource(urls: (string | URL)[], options: HttpStoreOptions): BlockSource {
  const gateways = urls.map((url) => toGateway(new URL(url), options))
  const bodyTimeout = Math.min((options.idleTimeout ?? 30_000) * IDLE_TIMEOUTS_PER_BLOCK, LONGEST_TIMER)

  async function fetchBlock({ origin, store }: TrustlessGateway, cid: CID, signal: AbortSignal): Promise<Buffer> {
    const content = await store.open(String(cid), { signal })
    if (!content) throw new Error(`${origin} does not have it`)
    try {
      checkSize(cid, content.size ?? 0)
      return await withDeadline(cid, bodyTimeout, signal, (attempt) =>
        gather(cid, readAll(content, { signal: attempt })),
      )
    } finally {
      await content.close?.()
    }
  }

  /** A request goes on with the gateway that last served it, so that a dead one does not delay each of its blocks. */
  function open(log: StoreLog | undefined): Blocks {
    let inTurn = gateways
    async function get(cid: CID, signal: AbortSignal): Promise<Buffer> {
      const failures: Error[] = []
      for (const gateway of inTurn) {
        try {
          const block = await fetchBlock(gateway, cid, signal)
          inTurn = [gateway, ...inTurn.filter((other) => other !== gateway)]
          return block
        } catch (err) {
          signal.throwIfAborted()
          log?.warn({ err, gateway: gateway.origin, cid: String(cid) }, 'gateway passed over')
          failures.push(toError(err))
        }
      }
      throw unobtainable(cid, failures)
    }
    return { roots: [], get }
  }

  return {
    open,
    async close() {
      await Promise.all(gateways.map(({ store }) => store.close?.()))
    },
  }
}

function toGateway(url: URL, options: HttpStoreOptions): TrustlessGateway {
  url.pathname = url.pathname.replace(/(?:\/ipfs)?\/?$/, '/ipfs/')
  url.search += url.search ? '&format=raw' : 'format=raw'
  const headers = { accept: 'application/vnd.ipld.raw', ...options.headers }
  return { origin: url.origin, store: httpStore(url, { ...options, headers }) }
}

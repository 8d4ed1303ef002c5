// A source of blocks that fetches them from trustless IPFS gateways over HTTP. No gateway is trusted, because each
// block is verified against its CID.

import type { CID } from 'multiformats/cid'
import type { StoreLog } from '../../core/content/types.ts'
import { codeOf, toError } from '../../util/errors.ts'
import { type Endpoint, OriginClient, type RequestHeaders } from '../http/client.ts'
import { extentOf } from '../http/description.ts'
import { DEFAULT_TIMEOUT_MS, type OriginOptions } from '../http/options.ts'
import { isMissingStatus, toOriginError } from '../http/retries.ts'
import { basicAuthorization } from '../http/store.ts'
import { originFailure, type Transfer } from '../http/transfer.ts'
import {
  type BlockSource,
  type Blocks,
  blockFailure,
  checkBlockSize,
  collectBlock,
  withBlockTimeout,
} from './blocks.ts'
import { RAW_TYPE } from './options.ts'

/**
 * The whole body of a block must arrive within this multiple of `idleTimeout`. Otherwise a gateway that trickles bytes
 * would never time out, and the next gateway would never be tried.
 */
const IDLE_TIMEOUTS_PER_BLOCK = 4
/** The longest delay that `setTimeout` accepts. */
const MAX_TIMER_MS = 2 ** 31 - 1

/** Returns a source that requests each raw block from the gateways in turn, until one of them supplies it. */
export function gatewaySource(urls: (string | URL)[], options: OriginOptions): BlockSource {
  const gateways = urls.map((url) => new TrustlessGateway(new URL(url), options))

  /**
   * Returns the block reader for one visitor's request. The reader starts with the gateway that supplied its previous
   * block, so that a dead gateway does not delay every block.
   */
  function open(log: StoreLog | undefined): Blocks {
    let orderedGateways = gateways
    async function get(cid: CID, signal: AbortSignal): Promise<Buffer> {
      const failures: Error[] = []
      for (const gateway of orderedGateways) {
        try {
          const block = await gateway.fetch(cid, signal)
          orderedGateways = [gateway, ...orderedGateways.filter((other) => other !== gateway)]
          return block
        } catch (err) {
          signal.throwIfAborted()
          log?.warn({ err, gateway: gateway.origin, cid: String(cid) }, 'gateway passed over')
          failures.push(toError(err))
        }
      }
      throw blockFailure(cid, failures)
    }
    return { roots: [], get, parallel: () => orderedGateways[0]?.client.concurrency ?? 1 }
  }

  return {
    open,
    async close() {
      await Promise.all(gateways.map(({ client }) => client.close()))
    },
  }
}

/** One gateway, with its own HTTP client. */
class TrustlessGateway {
  /** Names the gateway in the log. It contains no path, query or credentials. */
  readonly origin: string
  readonly client: OriginClient
  readonly #basePath: string
  readonly #query: string
  readonly #bodyTimeoutMs: number

  constructor(url: URL, options: OriginOptions) {
    this.origin = url.origin
    this.#basePath = url.pathname.replace(/(?:\/ipfs)?\/?$/, '/ipfs/')
    this.#query = url.search ? `${url.search}&format=raw` : '?format=raw'
    this.#bodyTimeoutMs = Math.min((options.idleTimeout ?? DEFAULT_TIMEOUT_MS) * IDLE_TIMEOUTS_PER_BLOCK, MAX_TIMER_MS)
    const endpoint: Endpoint = {
      origin: url.origin,
      recover(response) {
        // Throw for a missing block, so that the error carries the gateway's status. Otherwise `OriginClient.get` would
        // return `undefined`, and the status would be lost.
        if (isMissingStatus(response.transfer.status)) throw toOriginError(response)
        return false
      },
    }
    // A subdomain gateway redirects to `<cid>.ipfs.<host>`, so redirects to those hosts are allowed.
    const subdomains = `${url.protocol}//*.ipfs.${url.host}`
    this.client = new OriginClient(endpoint, {
      ...options,
      headers: { ...basicAuthorization(url), ...options.headers },
      // Leave the pattern out if the host is an IP address, which has no subdomains and would make an invalid URL.
      redirectOrigins: [...(options.redirectOrigins ?? []), ...(URL.canParse(subdomains) ? [subdomains] : [])],
    })
  }

  /** Fetches and verifies one block. */
  async fetch(cid: CID, signal: AbortSignal): Promise<Buffer> {
    const firstTransfer = await this.#requestBlock(cid, 0, signal)
    const read = (attempt: AbortSignal): Promise<Buffer> =>
      collectBlock(cid, this.#readBlock(cid, firstTransfer, attempt))
    return withBlockTimeout(cid, this.#bodyTimeoutMs, signal, read).finally(() => firstTransfer.close())
  }

  /**
   * Yields the bytes of a block. A broken transfer is resumed as long as each attempt brings new bytes. No validator is
   * needed to join the responses, because the block's hash is checked afterwards.
   */
  async *#readBlock(cid: CID, firstTransfer: Transfer, signal: AbortSignal): AsyncGenerator<Buffer> {
    let transfer = firstTransfer
    let yieldedBytes = 0
    while (true) {
      const yieldedBefore = yieldedBytes
      try {
        const { offset, size } = extentOf(transfer)
        checkBlockSize(cid, size ?? 0)
        let position = offset
        while (true) {
          const chunk = await transfer.next(signal)
          // Stop at the end of the body. Also stop if the response starts beyond the bytes yielded so far, because
          // using it would leave a gap.
          if (!chunk || position > yieldedBytes) break
          // Skip the bytes that were already yielded, in case the gateway ignored the range.
          const unseen = chunk.subarray(yieldedBytes - position)
          position += chunk.length
          yieldedBytes += unseen.length
          yield unseen
        }
        if (yieldedBytes >= (size ?? 0) || yieldedBytes === yieldedBefore) return
      } catch (error) {
        if (codeOf(error) !== 'FST_CONTENT_ORIGIN_FAILED' || yieldedBytes === yieldedBefore) throw error
      } finally {
        transfer.close()
      }
      transfer = await this.#requestBlock(cid, yieldedBytes, signal)
    }
  }

  async #requestBlock(cid: CID, offset: number, signal: AbortSignal): Promise<Transfer> {
    const headers: RequestHeaders = { accept: RAW_TYPE }
    if (offset > 0) headers.range = `bytes=${offset}-`
    const transfer = await this.client.get(this.#basePath + cid + this.#query, headers, signal)
    if (typeof transfer !== 'object') throw originFailure(`${this.origin} does not have it`)
    return transfer
  }
}

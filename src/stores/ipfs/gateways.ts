import type { CID } from 'multiformats/cid'
import type { StoreLog } from '../../core/content/types.ts'
import { codeOf, toError } from '../../util/errors.ts'
import { type Endpoint, OriginClient } from '../http/client.ts'
import { extentOf } from '../http/description.ts'
import { DEFAULT_TIMEOUT_MS, type OriginOptions } from '../http/options.ts'
import { isMissingStatus, toOriginError } from '../http/retries.ts'
import { basicAuthorization } from '../http/store.ts'
import { originFailure, type Transfer } from '../http/transfer.ts'
import { type BlockSource, type Blocks, checkSize, gather, unobtainable, withDeadline } from './blocks.ts'
import { RAW_TYPE } from './options.ts'

/** The body of a block may take this many idle timeouts in all, so that a gateway that drips is passed over too. */
const IDLE_TIMEOUTS_PER_BLOCK = 4
const LONGEST_TIMER = 2 ** 31 - 1

/** Trustless gateways, asked for one raw block at a time. */
export function gatewaySource(urls: (string | URL)[], options: OriginOptions): BlockSource {
  const gateways = urls.map((url) => new TrustlessGateway(new URL(url), options))

  /** A request goes on with the gateway that last served it, so that a dead one does not delay each of its blocks. */
  function open(log: StoreLog | undefined): Blocks {
    let inTurn = gateways
    async function get(cid: CID, signal: AbortSignal): Promise<Buffer> {
      const failures: Error[] = []
      for (const gateway of inTurn) {
        try {
          const block = await gateway.fetch(cid, signal)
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
    return { roots: [], get, parallel: () => inTurn[0]?.client.concurrency ?? 1 }
  }

  return {
    open,
    async close() {
      await Promise.all(gateways.map(({ client }) => client.close()))
    },
  }
}

class TrustlessGateway {
  /** For the log: no path, query or credentials. */
  readonly origin: string
  readonly client: OriginClient
  readonly #base: string
  readonly #query: string
  readonly #bodyTimeout: number

  constructor(url: URL, options: OriginOptions) {
    this.origin = url.origin
    this.#base = url.pathname.replace(/(?:\/ipfs)?\/?$/, '/ipfs/')
    this.#query = url.search ? `${url.search}&format=raw` : '?format=raw'
    this.#bodyTimeout = Math.min((options.idleTimeout ?? DEFAULT_TIMEOUT_MS) * IDLE_TIMEOUTS_PER_BLOCK, LONGEST_TIMER)
    const endpoint: Endpoint = {
      origin: url.origin,
      recover(answer) {
        // As an error, a miss keeps its status.
        if (isMissingStatus(answer.transfer.status)) throw toOriginError(answer)
        return false
      },
    }
    const subdomains = `${url.protocol}//*.ipfs.${url.host}`
    this.client = new OriginClient(endpoint, {
      ...options,
      headers: { ...basicAuthorization(url), ...options.headers },
      // An address has no subdomains, and makes no URL with one.
      redirectOrigins: [...(options.redirectOrigins ?? []), ...(URL.canParse(subdomains) ? [subdomains] : [])],
    })
  }

  async fetch(cid: CID, signal: AbortSignal): Promise<Buffer> {
    const first = await this.#ask(cid, 0, signal)
    const read = (attempt: AbortSignal): Promise<Buffer> => gather(cid, this.#bytesOf(cid, first, attempt))
    return withDeadline(cid, this.#bodyTimeout, signal, read).finally(() => first.close())
  }

  /** A transfer that is cut is resumed for as long as that brings bytes. No validator is needed: the hash is checked. */
  async *#bytesOf(cid: CID, first: Transfer, signal: AbortSignal): AsyncGenerator<Buffer> {
    for (let [transfer, given] = [first, 0]; ; transfer = await this.#ask(cid, given, signal)) {
      const before = given
      try {
        const { offset, size } = extentOf(transfer)
        checkSize(cid, size ?? 0)
        for (
          let at = offset, chunk = await transfer.next(signal);
          chunk && at <= given;
          chunk = await transfer.next(signal)
        ) {
          const unseen = chunk.subarray(given - at)
          at += chunk.length
          given += unseen.length
          yield unseen
        }
        if (given >= (size ?? 0) || given === before) return
      } catch (error) {
        if (codeOf(error) !== 'FST_CONTENT_ORIGIN_FAILED' || given === before) throw error
      } finally {
        transfer.close()
      }
    }
  }

  async #ask(cid: CID, offset: number, signal: AbortSignal): Promise<Transfer> {
    const headers = { accept: RAW_TYPE, ...(offset > 0 && { range: `bytes=${offset}-` }) }
    const transfer = await this.client.get(this.#base + cid + this.#query, headers, signal)
    if (typeof transfer !== 'object') throw originFailure(`${this.origin} does not have it`)
    return transfer
  }
}

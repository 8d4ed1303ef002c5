// Bounds what the ZIPs of folders cost the whole process: how many are under way, how many large folders are being
// listed, and how many entries are in memory. Downloads that turn out to hold the same files share one layout.
import { Budget, type Lease } from '../content/budget.ts'
import type { Content } from '../content/types.ts'
import { ignore, NOT_WANTED, nextTurn } from '../content/waiting.ts'
import { TooManyEntries } from '../errors.ts'
import type { Exchange } from '../response/exchange.ts'

/** The files and subfolders of one ZIP. */
const MAX_ENTRIES = 200_000
const MAX_ENTRIES_IN_MEMORY = 300_000
const MAX_DOWNLOADS = 1024
const MAX_LARGE_WALKS = 4
/** Entries are paid for in steps of so many. The first step is free, so that large ZIPs cannot keep a small one out. */
const STEP = 128
/** A folder with so many entries waits for its turn among the large ones. */
const LARGE_WALK = 1024

const downloads = new Budget('ZIP downloads', MAX_DOWNLOADS)
const largeWalks = new Budget('ZIP downloads of large folders', MAX_LARGE_WALKS)
const entriesInMemory = new Budget('ZIP downloads of large folders', MAX_ENTRIES_IN_MEMORY)

/** A finished layout, which lasts until its last download is over. */
interface Shared {
  content: Content
  leases: Lease[]
  users: number
}

const layouts = new Map<string, Shared>()

/** One request's share of the budgets, while it lists a folder and lays out its ZIP. */
export class Allowance {
  readonly #exchange: Exchange
  readonly #leases: Lease[] = []
  #turn: Promise<Lease> | undefined
  #count = 0
  #hasEnded = false

  private constructor(exchange: Exchange) {
    this.#exchange = exchange
  }

  /** Waits until another download may begin. The caller must call `end`. */
  static async take(exchange: Exchange): Promise<Allowance> {
    const lease = await downloads.take(1, exchange.signal)
    exchange.defer(lease.release)
    return new Allowance(exchange)
  }

  /** Counts one more entry. Now and then it gives a promise, which the caller awaits before it lists on. */
  countEntry(): Promise<unknown> | undefined {
    if (this.#hasEnded) throw NOT_WANTED
    if (++this.#count > MAX_ENTRIES) throw new TooManyEntries(MAX_ENTRIES)
    if (this.#count % STEP !== 0) return undefined
    // Nobody waits for memory, since several walks that each hold some could wait for each other.
    const lease = entriesInMemory.tryTake(STEP)
    if (!lease) throw entriesInMemory.refusal()
    this.#leases.push(lease)
    if (this.#count >= LARGE_WALK) this.#turn ??= largeWalks.take(1, this.#exchange.signal)
    // A store that lists from memory would never let anyone else in.
    return Promise.all([this.#turn, nextTurn()])
  }

  /**
   * Keeps `content` paid for until the response is over. If another download has a layout of the same `identity`, that
   * one is given in its place. The identity must cover the store, the key and the version of every entry.
   */
  keep(content: Content, identity: string): Content {
    const shared = layouts.get(identity) ?? { content, leases: this.#leases.splice(0), users: 0 }
    layouts.set(identity, shared)
    shared.users++
    this.#exchange.defer(() => {
      if (--shared.users > 0) return
      layouts.delete(identity)
      for (const lease of shared.leases) lease.release()
    })
    return shared.content
  }

  /** Gives back all that `keep` has not kept. */
  end(): void {
    this.#hasEnded = true
    this.#turn?.then((lease) => lease.release(), ignore)
    for (const lease of this.#leases.splice(0)) lease.release()
  }
}

// Bounds what the ZIPs of folders cost the whole process: how many are under way, how many folders are being
// listed, and how many entries are in memory. Downloads that turn out to hold the same files share one layout.
import type { FastifyRequest } from 'fastify'
import { LRUCache } from 'lru-cache'
import type { Content } from '../core/content/types.ts'
import { TooManyEntries } from '../core/errors.ts'
import { ConnectionBudget } from '../core/response/connection-budget.ts'
import type { ResponseScope } from '../core/response/scope.ts'
import { Budget, type Lease } from '../util/budget.ts'
import { ABORT_REASON, nextTurn } from '../util/waiting.ts'

/** The files and subfolders of one ZIP. */
const MAX_ENTRIES = 200_000
/** An entry takes some 400 bytes, and V8 lets its heap grow to four times what is in use. */
const MAX_ENTRIES_IN_MEMORY = 200_000
const MAX_DOWNLOADS = 1024
/** For folders that have not proved large. Each walk keeps many calls waiting in the thread pool or at an origin. */
const MAX_WALKS = 16
const MAX_LARGE_WALKS = 3
/** One connection must not fill the queue of walks. This is more than its large ones can take up. */
const MAX_WALKS_PER_CONNECTION = MAX_LARGE_WALKS + 1
/** Entries are paid for in steps of so many. The first step is free, so that large ZIPs cannot keep a small one out. */
const STEP = 128
/** A folder with so many entries waits for its turn among the large ones. */
const LARGE_WALK = 512

const downloads = new Budget('ZIP downloads', MAX_DOWNLOADS)
const walks = new Budget('ZIP downloads', MAX_WALKS)
const walksOfConnection = new ConnectionBudget('ZIP downloads', MAX_WALKS_PER_CONNECTION)
const largeWalksOfConnection = new ConnectionBudget('ZIP downloads of large folders', MAX_LARGE_WALKS - 1)
const largeWalks = new Budget('ZIP downloads of large folders', MAX_LARGE_WALKS)
const entriesInMemory = new Budget('ZIP downloads of large folders', MAX_ENTRIES_IN_MEMORY)
/** Folders that have lately proved large. Their requests go over to that queue at their first entry, and leave the other to small ones. */
const knownLarge = new LRUCache<string, true>({ max: 1024, ttl: 60_000 })

/** Ends a walk that has proved large while others have all the turns. */
const NEEDS_TURN = new Error('The folder is large, and must wait for its turn')

/** A finished layout, which lasts until its last download is over. */
interface Shared {
  content: Content
  leases: Lease[]
  users: number
}

const layouts = new Map<string, Shared>()

/** One request's share of the budgets, while it lists a folder and lays out its ZIP. */
export class Allowance {
  readonly #scope: ResponseScope
  readonly #folder: string
  readonly #leases: Lease[] = []
  /** A lease on `walks` or, once the folder has proved large, on `largeWalks`. */
  #turn: Lease
  #isLarge: boolean
  #count = 0
  #hasEnded = false

  private constructor(scope: ResponseScope, folder: string, turn: Lease, isLarge: boolean) {
    this.#scope = scope
    this.#folder = folder
    this.#turn = turn
    this.#isLarge = isLarge
  }

  /**
   * Runs `work` once another download may begin. If its folder proves large and has to wait, `work` is given up and runs
   * again later, so that those who wait hold no entries. `folder` names the folder among those of all stores.
   */
  static async run<Result>(
    request: FastifyRequest,
    scope: ResponseScope,
    folder: string,
    work: (allowance: Allowance) => Promise<Result>,
  ): Promise<Result> {
    scope.defer((await downloads.take(1, scope.signal)).release)
    const attempt = async (ofConnection: ConnectionBudget, turns: Budget): Promise<Result> => {
      const ownTurn = await ofConnection.take(request, scope)
      const allowance = new Allowance(scope, folder, await turns.take(1, scope.signal), turns === largeWalks)
      // A store that never answers must not keep the turn after its client has left.
      scope.defer(() => allowance.#end())
      try {
        return await work(allowance)
      } finally {
        allowance.#end()
        ownTurn.release()
      }
    }
    return attempt(walksOfConnection, walks).catch((error) =>
      error === NEEDS_TURN ? attempt(largeWalksOfConnection, largeWalks) : Promise.reject(error),
    )
  }

  /** Counts one more entry. Now and then it gives a promise, which the caller awaits before it lists on. */
  countEntry(): Promise<void> | undefined {
    if (this.#hasEnded) throw ABORT_REASON
    if (++this.#count > MAX_ENTRIES) throw new TooManyEntries(MAX_ENTRIES)
    if (this.#count === LARGE_WALK) knownLarge.set(this.#folder, true)
    if (!this.#isLarge && knownLarge.has(this.#folder)) this.#becomeLarge()
    if (this.#count % STEP !== 0) return undefined
    // Nobody waits for memory, since several walks that each hold some could wait for each other.
    const lease = entriesInMemory.tryTake(STEP)
    if (!lease) throw entriesInMemory.refusal()
    this.#leases.push(lease)
    // A store that lists from memory would never let anyone else in.
    return nextTurn()
  }

  /**
   * Keeps `content` paid for until the response is over. If another download has a layout of the same `identity`, that
   * one is given in its place. The identity must cover the store, the key and the version of every entry.
   */
  keep(content: Content, identity: string): Content {
    const shared = layouts.get(identity) ?? { content, leases: this.#leases.splice(0), users: 0 }
    layouts.set(identity, shared)
    shared.users++
    this.#scope.defer(() => {
      if (--shared.users > 0) return
      layouts.delete(identity)
      for (const lease of shared.leases) lease.release()
    })
    return shared.content
  }

  #becomeLarge(): void {
    const turn = largeWalks.tryTake(1)
    if (!turn) throw NEEDS_TURN
    this.#turn.release()
    this.#turn = turn
    this.#isLarge = true
  }

  /** Gives back all that `keep` has not kept. */
  #end(): void {
    this.#hasEnded = true
    this.#turn.release()
    for (const lease of this.#leases.splice(0)) lease.release()
  }
}

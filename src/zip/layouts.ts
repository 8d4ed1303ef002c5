// Bounds what ZIP downloads of folders cost the whole process: how many downloads are under way, how many folders are
// being walked (listed recursively), and how many entries are in memory. Downloads of the same files share one layout.
import type { FastifyRequest } from 'fastify'
import { LRUCache } from 'lru-cache'
import type { Content } from '../core/content/types.ts'
import { TooManyEntries } from '../core/errors.ts'
import { ConnectionBudget } from '../core/response/connection-budget.ts'
import type { ResponseScope } from '../core/response/scope.ts'
import { Budget, type Lease } from '../util/budget.ts'
import { ABORT_REASON, nextTurn } from '../util/waiting.ts'

/** The limit on the files and subfolders in one ZIP. */
const MAX_ENTRIES = 200_000
/** An entry takes about 400 bytes, and V8 lets its heap grow to four times the memory in use. */
const MAX_ENTRIES_IN_MEMORY = 200_000
const MAX_DOWNLOADS = 1024
/**
 * The limit on concurrent walks of folders not known to be large. Each walk keeps many calls waiting in the thread pool
 * or at an origin.
 */
const MAX_WALKS = 16
const MAX_LARGE_WALKS = 3
/**
 * One connection must not fill the queue of walks. The limit is higher than the number of large walks that a connection
 * may run.
 */
const MAX_WALKS_PER_CONNECTION = MAX_LARGE_WALKS + 1
/**
 * Entries are charged to the budget in steps of this many. The first step is free, so large ZIPs cannot lock out a
 * small ZIP.
 */
const ENTRIES_PER_LEASE = 128
/** A folder with this many entries counts as large, and needs one of the slots for large walks. */
const MIN_LARGE_WALK_ENTRIES = 512

// These budgets belong to the process, and are shared by every app in it.
const downloads = new Budget('ZIP downloads', MAX_DOWNLOADS)
const walks = new Budget('ZIP downloads', MAX_WALKS)
const walksOfConnection = new ConnectionBudget('ZIP downloads', MAX_WALKS_PER_CONNECTION)
const largeWalksOfConnection = new ConnectionBudget('ZIP downloads of large folders', MAX_LARGE_WALKS - 1)
const largeWalks = new Budget('ZIP downloads of large folders', MAX_LARGE_WALKS)
const entriesInMemory = new Budget('ZIP downloads of large folders', MAX_ENTRIES_IN_MEMORY)
/**
 * The folders that recently proved large. A walk of such a folder moves to the queue for large walks at its first
 * entry, which leaves the ordinary queue to small folders. Like those queues, this cache belongs to the process.
 */
const knownLargeFolders = new LRUCache<string, true>({ max: 1024, ttl: 60_000 })

/** Thrown to abandon a walk that proves large while all the slots for large walks are taken. */
const NEEDS_LARGE_SLOT = new Error('The folder is large, and must wait for its turn')

/** A finished layout and the leases for its entries, which are kept until its last download ends. */
interface SharedLayout {
  content: Content
  leases: Lease[]
  users: number
}

/**
 * The layouts in use, by identity. The map belongs to the process, because the layouts hold leases on
 * `entriesInMemory`.
 */
const layouts = new Map<string, SharedLayout>()

/** One request's share of the budgets while it lists a folder and lays out the ZIP. */
export class FolderZipAllowance {
  readonly #scope: ResponseScope
  readonly #folder: string
  readonly #leases: Lease[] = []
  /** The walk's slot: a lease on `walks`, or on `largeWalks` once the folder has proved large. */
  #slot: Lease
  #isLarge: boolean
  #entryCount = 0
  #hasEnded = false

  private constructor(scope: ResponseScope, folder: string, slot: Lease, isLarge: boolean) {
    this.#scope = scope
    this.#folder = folder
    this.#slot = slot
    this.#isLarge = isLarge
  }

  /**
   * Runs `work` as soon as another download may begin. If the folder proves large and has to wait for a slot, `work` is
   * abandoned and run again later, so that waiting requests hold no entries. `folder` must be unique across all stores.
   */
  static async run<Result>(
    request: FastifyRequest,
    scope: ResponseScope,
    folder: string,
    work: (allowance: FolderZipAllowance) => Promise<Result>,
  ): Promise<Result> {
    const download = await downloads.take(1, scope.signal)
    scope.defer(download.release)
    const attempt = async (connectionSlots: ConnectionBudget, slots: Budget): Promise<Result> => {
      const connectionSlot = await connectionSlots.take(request, scope)
      const slot = await slots.take(1, scope.signal)
      const allowance = new FolderZipAllowance(scope, folder, slot, slots === largeWalks)
      // Release the slot when the client leaves, even if the store never responds.
      scope.defer(() => allowance.#end())
      try {
        return await work(allowance)
      } finally {
        allowance.#end()
        connectionSlot.release()
      }
    }
    return attempt(walksOfConnection, walks).catch((error) => {
      if (error !== NEEDS_LARGE_SLOT) throw error
      return attempt(largeWalksOfConnection, largeWalks)
    })
  }

  /**
   * Counts one more entry, and throws if a limit is exceeded. If a promise is returned, the caller must await it before
   * listing more.
   */
  countEntry(): Promise<void> | undefined {
    if (this.#hasEnded) throw ABORT_REASON
    this.#entryCount++
    if (this.#entryCount > MAX_ENTRIES) throw new TooManyEntries(MAX_ENTRIES)
    if (this.#entryCount === MIN_LARGE_WALK_ENTRIES) knownLargeFolders.set(this.#folder, true)
    if (!this.#isLarge && knownLargeFolders.has(this.#folder)) this.#becomeLarge()
    if (this.#entryCount % ENTRIES_PER_LEASE !== 0) return undefined
    // Refuse instead of waiting for memory, because walks that each hold some of it could deadlock.
    const lease = entriesInMemory.tryTake(ENTRIES_PER_LEASE)
    if (!lease) throw entriesInMemory.refusal()
    this.#leases.push(lease)
    // Yield to the event loop. A store that lists from memory would otherwise starve other requests.
    return nextTurn()
  }

  /**
   * Keeps the entries of `content` charged to the budget until the response ends, and returns the content to send. If
   * another download has a layout with the same `identity`, that layout is returned instead. The identity must cover
   * the store, the key and the version of every entry.
   */
  keep(content: Content, identity: string): Content {
    const shared = layouts.get(identity) ?? { content, leases: this.#leases.splice(0), users: 0 }
    layouts.set(identity, shared)
    shared.users++
    this.#scope.defer(() => {
      shared.users--
      if (shared.users > 0) return
      layouts.delete(identity)
      for (const lease of shared.leases) lease.release()
    })
    return shared.content
  }

  /** Exchanges the ordinary slot for a large-walk slot, or throws `NEEDS_LARGE_SLOT` if none is free. */
  #becomeLarge(): void {
    const slot = largeWalks.tryTake(1)
    if (!slot) throw NEEDS_LARGE_SLOT
    this.#slot.release()
    this.#slot = slot
    this.#isLarge = true
  }

  /** Releases the slot, and every lease that `keep` has not taken over. */
  #end(): void {
    this.#hasEnded = true
    this.#slot.release()
    for (const lease of this.#leases.splice(0)) lease.release()
  }
}

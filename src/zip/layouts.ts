// Limits the resources that the whole process spends on ZIP downloads of folders: how many downloads are under way, how
// many folders are being walked (listed recursively), and how many entries are in memory. Downloads of the same files
// share one layout, which is the list of entries with their positions in the ZIP.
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
/**
 * The limit on the entries that all ZIP downloads together keep in memory. It bounds their heap use at about 320 MB,
 * because an entry takes about 400 bytes and V8 lets its heap grow to four times the memory in use.
 */
const MAX_ENTRIES_IN_MEMORY = 200_000
const MAX_DOWNLOADS = 1024
/**
 * How many folders may be walked (listed recursively) at once. The number is limited because each walk keeps many calls
 * waiting in the thread pool or at an origin. Folders known to be large count against `MAX_LARGE_WALKS` instead.
 */
const MAX_WALKS = 16
const MAX_LARGE_WALKS = 3
/**
 * How many folders one connection may list recursively at once. The limit keeps one connection from filling the queue
 * that all clients share. Large folders have a separate, lower limit per connection (`largeWalksOfConnection`).
 */
const MAX_WALKS_PER_CONNECTION = MAX_LARGE_WALKS + 1
/**
 * A download reserves its share of `MAX_ENTRIES_IN_MEMORY` in steps, once for every this many entries listed. A ZIP
 * with fewer entries reserves nothing, so it can be downloaded even while large ZIPs use up the whole limit.
 */
const ENTRIES_PER_LEASE = 128
/** A folder with this many entries counts as large. Only `MAX_LARGE_WALKS` large folders are listed at once. */
const MIN_LARGE_WALK_ENTRIES = 512

// These budgets belong to the process, and are shared by every app in it.
const downloads = new Budget('ZIP downloads', MAX_DOWNLOADS)
const walks = new Budget('ZIP downloads', MAX_WALKS)
const walksOfConnection = new ConnectionBudget('ZIP downloads', MAX_WALKS_PER_CONNECTION)
const largeWalksOfConnection = new ConnectionBudget('ZIP downloads of large folders', MAX_LARGE_WALKS - 1)
const largeWalks = new Budget('ZIP downloads of large folders', MAX_LARGE_WALKS)
const entriesInMemory = new Budget('ZIP downloads of large folders', MAX_ENTRIES_IN_MEMORY)
/**
 * The folders that recently turned out to be large. If a request lists such a folder again, the request moves to the
 * queue for large folders as soon as it has listed one entry. This leaves the ordinary queue to small folders. Like
 * both queues, this cache is shared by the whole process.
 */
const knownLargeFolders = new LRUCache<string, true>({ max: 1024, ttl: 60_000 })

/**
 * Thrown if a folder turns out to be large while too many large folders are already being listed. The request then
 * stops listing, waits for its turn and starts over.
 */
const NEEDS_LARGE_SLOT = new Error('The folder is large, and must wait for its turn')

/**
 * A ZIP that concurrent downloads of the same files share. `leases` reserves the memory for its entries until the last
 * of its `users` has finished downloading.
 */
interface SharedLayout {
  content: Content
  leases: Lease[]
  users: number
}

/**
 * The ZIPs that are being downloaded, keyed by a string that identifies their files and versions. The whole process
 * shares this map, as it shares the `entriesInMemory` limit that these ZIPs count against.
 */
const layouts = new Map<string, SharedLayout>()

/**
 * Enforces the process-wide limits on one request while it lists a folder and builds the ZIP's list of entries. The
 * class tracks the request's reservations, and releases them afterwards.
 */
export class FolderZipAllowance {
  readonly #scope: ResponseScope
  readonly #folder: string
  readonly #leases: Lease[] = []
  /**
   * The request's permission to list a folder. It counts against the `walks` limit, or against `largeWalks` after the
   * folder has turned out to be large.
   */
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
   * Waits until another ZIP download is allowed, and then runs `work` to list the folder. Only a few large folders may
   * be listed at once. If this folder proves large and that limit is reached, `work` is abandoned and restarted later,
   * so that no partial listing stays in memory. `folder` is an id that must be unique across all stores.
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
      // Release the slot when the client leaves. The `finally` below is not enough, because the store might never
      // respond.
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
    // Refuse the request instead of waiting for memory. If requests waited, several could each hold part of the memory
    // and wait for one another forever.
    const lease = entriesInMemory.tryTake(ENTRIES_PER_LEASE)
    if (!lease) throw entriesInMemory.refusal()
    this.#leases.push(lease)
    // Yield to the event loop. A store that lists from memory would otherwise starve other requests.
    return nextTurn()
  }

  /**
   * Returns the ZIP to send, and keeps the memory for its entries reserved until the response ends. If a ZIP with the
   * same `identity` is already being downloaded, that one is shared and returned instead of `content`. The identity
   * must cover the store, the key and the version of every entry.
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

  /**
   * Moves this request from the limit for ordinary folders to the limit for large folders. Throws `NEEDS_LARGE_SLOT` if
   * the limit for large folders is reached.
   */
  #becomeLarge(): void {
    const slot = largeWalks.tryTake(1)
    if (!slot) throw NEEDS_LARGE_SLOT
    this.#slot.release()
    this.#slot = slot
    this.#isLarge = true
  }

  /**
   * Ends the listing, so that another request may begin its own. Also releases the memory reserved for entries, unless
   * `keep` has taken that memory over for the download.
   */
  #end(): void {
    this.#hasEnded = true
    this.#slot.release()
    for (const lease of this.#leases.splice(0)) lease.release()
  }
}

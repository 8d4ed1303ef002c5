import { compareNames } from './keys.ts'

/** Two pages of a listing. */
const BATCH = 2000

/** Keeps the first names after a cursor, of any number that it is offered in any order. */
export class Batch<Entry extends { name: string }> {
  readonly #after: string
  #byName = new Map<string, Entry>()
  /** No later name can make it into the batch. */
  #last: string | undefined

  constructor(after: string) {
    this.#after = after
  }

  wants(name: string): boolean {
    return compareNames(name, this.#after) > 0 && (this.#last === undefined || compareNames(name, this.#last) < 0)
  }

  offer(entry: Entry): void {
    if (!this.wants(entry.name)) return
    this.#byName.set(entry.name, entry)
    if (this.#byName.size < 2 * BATCH) return
    const first = this.sorted()
    this.#byName = new Map(first.map((kept) => [kept.name, kept]))
    this.#last = first.at(-1)?.name
  }

  sorted(): Entry[] {
    return [...this.#byName.values()].sort((a, b) => compareNames(a.name, b.name)).slice(0, BATCH)
  }
}

/** The entries after `after` in code point order. `offerAll` runs once for each batch, so that little is held or sorted. */
export async function* inOrder<Entry extends { name: string }>(
  after: string,
  offerAll: (batch: Batch<Entry>) => Promise<void>,
): AsyncGenerator<Entry[], void> {
  for (let cursor: string | undefined = after; cursor !== undefined; ) {
    const batch = new Batch<Entry>(cursor)
    await offerAll(batch)
    const entries: Entry[] = batch.sorted()
    yield entries
    cursor = entries.length === BATCH ? entries.at(-1)?.name : undefined
  }
}

import { type Abortable, Cancellation } from '../../content/abort.ts'
import { ignore } from '../../content/bytes.ts'
import type { ReadContext } from '../../content/types.ts'

/**
 * What `load` gives for each item, in order. At most `width` results are on their way or not yet done with, a failure
 * is thrown only in its turn, and loads are aborted when the consumer leaves.
 */
export async function* loadAhead<Item, Result>(
  items: Iterable<Item>,
  width: number,
  context: Abortable,
  load: (item: Item, context: ReadContext) => Promise<Result>,
): AsyncGenerator<Result, void> {
  const loads = new Cancellation()
  const stopWatching = Cancellation.watch(context, () => loads.abort())
  const started: Promise<Result>[] = []
  try {
    for (const item of items) {
      Cancellation.throwIfAborted(loads)
      const result = load(item, loads)
      result.catch(ignore)
      started.push(result)
      if (started.length === width) yield await (started.shift() as Promise<Result>)
    }
    for (let result = started.shift(); result; result = started.shift()) yield await result
  } finally {
    stopWatching()
    loads.abort()
  }
}

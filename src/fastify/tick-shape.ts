import { executionAsyncResource } from 'node:async_hooks'

const kept = new Set<object>()

/**
 * Keeps one of the objects that `process.nextTick` makes. Where a full collection finds none, V8 forgets their shape,
 * and from then on builds each one slowly. A response needs about ten, which then take a twentieth of its time.
 */
export function keepTickShape(): void {
  if (kept.size === 0) process.nextTick(() => kept.add(executionAsyncResource()))
}

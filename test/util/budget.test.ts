// The budget that all requests of a process share.
import assert from 'node:assert/strict'
import { getEventListeners } from 'node:events'
import { it } from 'node:test'
import { setImmediate as turn } from 'node:timers/promises'
import { Budget } from '../../src/util/budget.ts'

it('leases up to its limit, and takes each lease back once', () => {
  const budget = new Budget('jobs', 10)
  const [six, four] = [budget.tryTake(6), budget.tryTake(4)]
  assert.ok(six && four)
  assert.equal(budget.tryTake(1), undefined)
  four.release()
  four.release()
  assert.deepEqual([budget.hasRoomFor(4), budget.hasRoomFor(5)], [true, false])
})

it('lets an amount above the limit run alone', () => {
  const budget = new Budget('jobs', 10)
  const huge = budget.tryTake(1000)
  assert.equal(budget.hasRoomFor(1), false)
  huge.release()
  assert.ok(budget.tryTake(1))
  assert.equal(budget.tryTake(1000), undefined)
})

it('admits waiters in order, and a small one past a large one that does not fit', async () => {
  const budget = new Budget('jobs', 10)
  const [six, four] = [budget.tryTake(6), budget.tryTake(4)]
  const admitted = new Map()
  for (const [name, amount] of Object.entries({ large: 7, first: 3, second: 3 })) {
    budget.take(amount).then((lease) => admitted.set(name, lease))
  }
  four.release()
  await turn()
  assert.deepEqual([...admitted.keys()], ['first'])
  six.release()
  await turn()
  assert.deepEqual([...admitted.keys()], ['first', 'large'])
  admitted.get('first').release()
  await turn()
  assert.deepEqual([...admitted.keys()], ['first', 'large', 'second'])
})

it('refuses with 503 and Retry-After when no room comes, and keeps nothing for the waiter', async () => {
  const budget = new Budget('jobs', 1)
  const lease = budget.tryTake(1)
  const { signal } = new AbortController()
  await assert.rejects(budget.take(1, signal, 1), {
    statusCode: 503,
    code: 'FST_CONTENT_OVERLOADED',
    message: 'The server is busy with too many jobs',
    headers: { 'retry-after': '5' },
  })
  lease.release()
  assert.deepEqual([budget.hasRoomFor(1), getEventListeners(signal, 'abort')], [true, []])
})

it('forgets a waiter that is aborted, before or during its wait', async () => {
  const budget = new Budget('jobs', 1)
  const lease = budget.tryTake(1)
  const controller = new AbortController()
  const waiting = budget.take(1, controller.signal)
  controller.abort(new Error('left'))
  await assert.rejects(waiting, /left/)
  await assert.rejects(budget.take(1, controller.signal), /left/)
  lease.release()
  assert.ok(budget.hasRoomFor(1))
})

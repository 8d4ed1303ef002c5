// The command `audit`, which searches a bucket or a blob store and prints each object whose stored media type is wrong.
// With `--fix` the command also corrects those types.

import { type AuditableStore, auditType, type WrongType } from '../../core/media-type/audit.ts'
import { inspectBlobStore } from '../../stores/blob/inspection.ts'
import { auditableBucket } from '../../stores/s3/store.ts'
import { describeError, escapeControls, formatCount, parseArguments, reportFailure } from '../arguments.ts'
import { usageError } from '../help.ts'
import { BUCKET_FLAGS, bucketOptionsOf, kindOfStore } from './buckets.ts'
import { Progress } from './progress.ts'

const MAX_CONCURRENT_OBJECTS = 32

/**
 * The result of auditing one object. Neither field is set if the object's type is right, or if the object was deleted
 * after it was listed.
 */
interface Audited {
  wrong?: WrongType & { key: string; fixed?: boolean; reason?: string }
  failure?: string
}

export async function runAudit(args: string[]): Promise<void> {
  const { values, positionals } = parseArguments(args, {
    fix: { type: 'boolean' },
    json: { type: 'boolean' },
    ...BUCKET_FLAGS,
  })
  const [source, extra] = positionals
  if (!source || extra !== undefined) throw usageError('audit')
  const store =
    kindOfStore(source) === 'bucket' ? auditableBucket(await bucketOptionsOf(source, values)) : inspectBlobStore(source)
  const progress = new Progress('objects')
  if (Progress.isWanted()) progress.total = await store.countKeys?.()
  const counts = { wrong: 0, fixed: 0, unreadable: 0 }

  async function report({ wrong, failure }: Audited): Promise<void> {
    progress.done++
    if (wrong || failure) progress.erase()
    if (failure) {
      counts.unreadable++
      reportFailure(failure)
    }
    if (!wrong) return
    counts.wrong++
    if (wrong.fixed) counts.fixed++
    await print(values.json ? toJsonLine(wrong) : toTextLine(wrong))
  }

  // Audit several objects at once, but print the results in the order of the listing. Whenever the queue is full, wait
  // for the oldest audit, so that only a few results are in memory.
  const underWay: Promise<Audited>[] = []
  try {
    for await (const key of store.keys()) {
      underWay.push(auditKey(store, key, values.fix === true))
      for (const oldest of underWay.splice(0, underWay.length - MAX_CONCURRENT_OBJECTS)) await report(await oldest)
    }
  } finally {
    // Report the audits that are still running, even if listing the store's keys has failed. With `--fix` they may
    // change objects, and the user must learn of every change.
    for (const result of underWay) await report(await result)
    progress.stop()
    await store.close()
  }
  const fixed = values.fix ? `, ${counts.fixed} fixed` : ''
  const unreadable = counts.unreadable > 0 ? `, ${counts.unreadable} unreadable` : ''
  console.error(
    `${formatCount(progress.done, 'object')} checked, ${counts.wrong} with a wrong type${fixed}${unreadable}`,
  )
  if (counts.wrong > counts.fixed) process.exitCode = 1
}

/**
 * Checks the stored type of one object, and corrects it if `shouldFix` is set. A failure is returned instead of thrown,
 * so that one bad object does not end the audit.
 */
async function auditKey(store: AuditableStore, key: string | Error, shouldFix: boolean): Promise<Audited> {
  if (key instanceof Error) return { failure: describeError(key) }
  try {
    const content = await store.open(key)
    const wrong = content && (await auditType(key, content).finally(() => content.close?.()))
    if (!content || !wrong) return {}
    if (!shouldFix) return { wrong: { key, ...wrong } }
    const reason = wrong.wouldActivate
      ? 'the right type would let it run script'
      : await store.retype(key, content, wrong.rightType).then(() => undefined, describeError)
    return { wrong: { key, ...wrong, fixed: reason === undefined, reason } }
  } catch (error) {
    return { failure: `cannot read "${key}": ${describeError(error)}` }
  }
}

function toTextLine({ key, storedType, rightType, fixed, reason }: NonNullable<Audited['wrong']>): string {
  const outcome = fixed === undefined ? [] : [fixed ? 'fixed' : `left: ${reason}`]
  return [key, storedType || '(none)', rightType, ...outcome].map(escapeControls).join('\t')
}

function toJsonLine({ key, storedType, rightType, fixed, reason }: NonNullable<Audited['wrong']>): string {
  return JSON.stringify({ key, storedType: storedType || null, rightType, fixed, reason })
}

/**
 * Prints `line` and waits until it is flushed, so that lines do not pile up in memory when the output is read slowly.
 */
function print(line: string): Promise<void> {
  return new Promise((resolve) => process.stdout.write(`${line}\n`, () => resolve()))
}

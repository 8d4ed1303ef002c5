import { createHash } from 'node:crypto'
import { createReadStream } from 'node:fs'
import { codeOf } from '../../errors.ts'
import type { Layout } from './layout.ts'
import { allRecords, type KeyRecord, tryRecord } from './record.ts'

export interface Damage {
  /** Absent where the record itself cannot be read. */
  key?: string
  /** The file that is damaged or missing. */
  path: string
  problem: string
}

export interface Verified {
  keys: number
  damage: Damage[]
}

type Measured = { sha256: string; size: number } | { failure: string }

/** Hashes every blob that a key refers to, once. Changes nothing. */
export async function verifyStore(layout: Layout): Promise<Verified> {
  const verified: Verified = { keys: 0, damage: [] }
  const measured = new Map<string, Measured>()
  for await (const { keyHash, record } of allRecords(layout)) {
    verified.keys++
    if (record === 'damaged') {
      verified.damage.push({ path: layout.record(keyHash), problem: 'the record cannot be read' })
      continue
    }
    const path = layout.data(record)
    const found = measured.get(path) ?? (await measure(path))
    measured.set(path, found)
    const problem = problemOf(record, found)
    // A key that was replaced meanwhile may rightly have lost its blob.
    const current = problem && (await tryRecord(layout, keyHash))
    if (problem && typeof current === 'object' && current.putId === record.putId) {
      verified.damage.push({ key: record.key, path, problem })
    }
  }
  return verified
}

function problemOf({ sha256, size }: KeyRecord, found: Measured): string | undefined {
  if ('failure' in found) return found.failure
  if (found.size !== size) return `the blob has ${found.size} bytes, not ${size}`
  return found.sha256 === sha256 ? undefined : `the blob hashes to ${found.sha256}, not ${sha256}`
}

async function measure(path: string): Promise<Measured> {
  const hash = createHash('sha256')
  const stream = createReadStream(path, { highWaterMark: 1024 * 1024 })
  try {
    for await (const chunk of stream) hash.update(chunk)
    return { sha256: hash.digest('hex'), size: stream.bytesRead }
  } catch (error) {
    return {
      failure: codeOf(error) === 'ENOENT' ? 'the blob is missing' : `the blob cannot be read (${codeOf(error)})`,
    }
  }
}

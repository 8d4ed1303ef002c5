// Each put works in a folder of its own under tmp/, named so that gc can tell whether its process still runs.
import { createHash, randomUUID } from 'node:crypto'
import { readlinkSync } from 'node:fs'
import { hostname } from 'node:os'
import { codeOf } from '../../errors.ts'

let machine: string | undefined

/** The same for all processes that see each other's ids. */
function machineId(): string {
  machine ??= createHash('sha256').update(`${hostname()} ${pidNamespace()}`).digest('hex').slice(0, 12)
  return machine
}

function pidNamespace(): string {
  try {
    return readlinkSync('/proc/self/ns/pid')
  } catch {
    return ''
  }
}

export function randomId(): string {
  return randomUUID().replaceAll('-', '').slice(-16)
}

export function newPutId(): string {
  return `${machineId()}-${process.pid}-${randomId()}`
}

/** True only where that is certain; of another machine's processes nothing is known. */
export function ownerIsGone(putId: string): boolean {
  const [owner, pid] = putId.split('-')
  if (owner !== machineId() || !/^[1-9]\d*$/.test(pid ?? '')) return false
  try {
    return !process.kill(Number(pid), 0)
  } catch (error) {
    return codeOf(error) === 'ESRCH'
  }
}

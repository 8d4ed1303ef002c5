// Files that are only kept open for speed give way when the process runs short of descriptors. Node.js drops a
// connection that it cannot accept without a word, so the shortage has to be seen coming.
import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import fs from 'node:fs'
import { devNull } from 'node:os'

const CONNECTIONS = 'net.server.socket'
const HEADROOM = 32

interface Holder {
  clear(): Promise<void>
}

const holders = new Set<Holder>()
let limit: number | undefined

export function addHolder(holder: Holder): void {
  if (holders.size === 0) subscribe(CONNECTIONS, onConnection)
  holders.add(holder)
}

export function removeHolder(holder: Holder): void {
  if (holders.delete(holder) && holders.size === 0) unsubscribe(CONNECTIONS, onConnection)
}

export async function releaseIdleFiles(): Promise<void> {
  await Promise.all([...holders].map((holder) => holder.clear()))
}

/** A new descriptor gets the lowest free number, so all below `fd` were in use. */
export function isNearLimit(fd: number): boolean {
  limit ??= readLimit()
  return fd + HEADROOM >= (limit ?? Number.POSITIVE_INFINITY)
}

function onConnection(): void {
  try {
    const probe = fs.openSync(devNull, 'r')
    fs.closeSync(probe)
    if (!isNearLimit(probe)) return
  } catch {
    // None is left at all.
  }
  releaseIdleFiles()
}

function readLimit(): number | undefined {
  try {
    const [, soft] = /^Max open files +(\d+)/m.exec(fs.readFileSync('/proc/self/limits', 'latin1')) ?? []
    return Number(soft ?? Number.POSITIVE_INFINITY)
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === 'EMFILE' ? undefined : Number.POSITIVE_INFINITY
  }
}

// Finds the members of an archive that a ZIP store cannot serve, so that they can be named before a client asks.
import type { Archives } from './archives.ts'
import type { Fault } from './directory.ts'
import { MemberReader } from './member.ts'

const MAX_FAULTS = 100
const MAX_NAME_LENGTH = 200

const archivesOfStores = new WeakMap<object, Archives>()

export function registerArchives(store: object, archives: Archives): void {
  archivesOfStores.set(store, archives)
}

/**
 * Gives one sentence for each member that cannot be served, up to 100, and then one that counts the rest. It judges by
 * the archive's directory, and reads only the members that claim to be empty. A store that `zipStore` did not make has
 * no faults.
 */
export async function zipFaults(store: object): Promise<string[]> {
  const archives = archivesOfStores.get(store)
  if (!archives) return []
  const [archive, { byName, skipped }] = await archives.open({})
  const faults = [...skipped]
  try {
    for (const [name, member] of byName) {
      const reason = await new MemberReader(archive, member).findFault({})
      if (reason) faults.push({ name, reason })
    }
  } finally {
    await archive.close?.()
  }
  const sentences = faults.slice(0, MAX_FAULTS).map(describe)
  if (faults.length > MAX_FAULTS) sentences.push(`${faults.length - MAX_FAULTS} more members cannot be served`)
  return sentences
}

function describe({ name, reason }: Fault): string {
  const shown = name.length > MAX_NAME_LENGTH ? `${name.slice(0, MAX_NAME_LENGTH)}…` : name
  return `the member ${JSON.stringify(shown)} cannot be served: ${reason}`
}

// Finds the members of an archive that a ZIP store cannot serve, so that they can be reported before a client requests
// them.
import type { Archives } from './archives.ts'
import type { Fault } from './directory.ts'
import { MemberReader } from './member.ts'

const MAX_FAULTS = 100
const MAX_NAME_LENGTH = 200

/** The key of the hidden property in which a ZIP store holds its `Archives`. */
const ARCHIVES = Symbol('archives')

/** Lets `zipFaults` inspect `store`. The property is not enumerable, so spreading the store does not copy it. */
export function registerArchives(store: object, archives: Archives): void {
  Object.defineProperty(store, ARCHIVES, { value: archives })
}

/**
 * Returns an error message for each member that cannot be served, up to 100, and then one message that counts the rest.
 * The check relies on the central directory, and reads a member's data only if the member claims to be empty. Returns
 * an empty array if `store` was not created by `zipStore`.
 */
export async function zipFaults(store: object): Promise<string[]> {
  const archives = Object.getOwnPropertyDescriptor(store, ARCHIVES)?.value as Archives | undefined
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
  const sentences = faults.slice(0, MAX_FAULTS).map(describeMemberFault)
  if (faults.length > MAX_FAULTS) sentences.push(`${faults.length - MAX_FAULTS} more members cannot be served`)
  return sentences
}

function describeMemberFault({ name, reason }: Fault): string {
  const shownName = name.length > MAX_NAME_LENGTH ? `${name.slice(0, MAX_NAME_LENGTH)}…` : name
  return `the member ${JSON.stringify(shownName)} cannot be served: ${reason}`
}

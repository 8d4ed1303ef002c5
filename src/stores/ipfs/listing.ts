import type { Abortable } from '../../content/abort.ts'
import { compareNames } from '../../content/keys.ts'
import type { BrowseContext, FolderEntry } from '../../content/types.ts'
import { loadAhead } from './ahead.ts'
import type { Dag } from './dag.ts'
import { BlockUnavailable, InvalidDag, OverLimit, Unsupported } from './errors.ts'
import { allEntries } from './folder.ts'
import { isName } from './keys.ts'
import { type FolderNode, type Link, RAW } from './nodes.ts'

const ENTRIES_AT_ONCE = 8
/** With one of these, an entry is listed by its name alone. A timeout is not: each entry could cost another. */
const FAULTS_OF_AN_ENTRY = [BlockUnavailable, InvalidDag, OverLimit, Unsupported]

/** Only an entry's own block tells a file from a folder, so those are loaded as the listing is read. */
export async function* listFolder(dag: Dag, folder: FolderNode, context: BrowseContext): AsyncGenerator<FolderEntry> {
  const isWanted = (name: string): boolean => compareNames(name, context.after ?? '') > 0
  const links = [...(await allEntries(dag, folder, context))]
    .filter(([name]) => isName(name) && isWanted(`${name}/`))
    .sort(([a], [b]) => compareNames(a, b))
  const entries = loadAhead(links, ENTRIES_AT_ONCE, context, ([name, link], loading) =>
    describe(dag, name, link, loading),
  )
  for await (const entry of inListingOrder(entries)) if (isWanted(entry.name)) yield entry
}

async function describe(dag: Dag, name: string, { cid, size }: Link, context: Abortable): Promise<FolderEntry> {
  if (cid.code === RAW) return { name, size }
  try {
    const node = await dag.load(cid, context)
    return node.kind === 'folder' ? { name: `${name}/` } : { name, size: node.size }
  } catch (error) {
    if (FAULTS_OF_AN_ENTRY.some((fault) => error instanceof fault)) return { name }
    throw error
  }
}

/** `entries` were sorted without their slashes, but the folder `a/` comes after `a.txt`. */
async function* inListingOrder(entries: AsyncIterable<FolderEntry>): AsyncGenerator<FolderEntry> {
  const waiting: FolderEntry[] = []
  for await (const entry of entries) {
    while (waiting[0] && compareNames(waiting[0].name, entry.name) < 0) yield waiting.shift() as FolderEntry
    if (entry.name.endsWith('/')) waiting.unshift(entry)
    else yield entry
  }
  yield* waiting
}

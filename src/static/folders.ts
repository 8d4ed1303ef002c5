// Reads folders with the full `fs.Stats` that @fastify/static's callbacks are promised.
import type { Stats } from 'node:fs'
import { readdir, stat } from 'node:fs/promises'
import { join } from 'node:path'
import { ignore } from '../content/bytes.ts'

const STATS_AT_ONCE = 32

export interface Entry {
  name: string
  stats: Stats
}

/** `undefined` where `folder` cannot be read. Links are followed, and broken ones left out. */
export async function readFolder(folder: string): Promise<Entry[] | undefined> {
  const names = await readdir(folder).catch(ignore)
  if (!names) return undefined
  const entries: Entry[] = []
  for (let at = 0; at < names.length; at += STATS_AT_ONCE) {
    const describe = async (name: string) => ({ name, stats: await stat(join(folder, name)).catch(ignore) })
    for (const { name, stats } of await Promise.all(names.slice(at, at + STATS_AT_ONCE).map(describe))) {
      if (stats) entries.push({ name, stats })
    }
  }
  return entries
}

/** All that `includes` takes under `root`, named by its path from there. A link back to a folder above is not entered. */
export async function* walk(root: string, includes: (name: string) => boolean = () => true): AsyncGenerator<Entry> {
  async function* descend(folder: string, above: Stats[]): AsyncGenerator<Entry> {
    for (const { name, stats } of (await readFolder(join(root, folder))) ?? []) {
      if (!includes(folder + name)) continue
      yield { name: folder + name, stats }
      if (!stats.isDirectory() || above.some(({ dev, ino }) => dev === stats.dev && ino === stats.ino)) continue
      yield* descend(`${folder}${name}/`, [...above, stats])
    }
  }
  const stats = await stat(root).catch(ignore)
  if (stats) yield* descend('', [stats])
}

import { statSync } from 'node:fs'
import { blobStore, directoryStore, type Store } from '../../index.ts'
import type { Config } from './config.ts'

/** A blob store is told from a folder by its marker. */
export function openLocal({ source, cacheSize, followLinks, threadPool }: Config): {
  store: Store
  description: string
} {
  const limits = { cacheSize, inlineReads: !threadPool }
  const stats = statSync(source, { throwIfNoEntry: false })
  if (!stats?.isDirectory()) throw new Error(stats ? `${source} is not a folder` : `there is no folder ${source}`)
  try {
    return { store: blobStore(source, { ...limits, create: false }), description: `the blob store ${source}` }
  } catch (error) {
    if ((error as { code?: string }).code !== 'FST_CONTENT_NOT_A_STORE') throw error
    return { store: directoryStore(source, { ...limits, allowOutsideLinks: followLinks }), description: source }
  }
}

// The store for a source that is one file. It serves that file under its own name, and nothing else from its folder.
import { basename, dirname, resolve } from 'node:path'
import {
  type BrowseContext,
  type DirectoryStoreOptions,
  directoryStore,
  type FolderEntry,
  type Store,
} from '../../index.ts'

/** Returns a store whose only key is the name of `file`. */
export function singleFileStore(file: string, limits: DirectoryStoreOptions): Store {
  const path = resolve(file)
  const name = basename(path)
  // The operator has named this very file, so it is served even if it is a dotfile or a link to another folder.
  const folder = directoryStore(dirname(path), { ...limits, dotfiles: 'allow', allowOutsideLinks: true })
  async function* listFile(context: BrowseContext | undefined): AsyncGenerator<FolderEntry> {
    for await (const entry of (await folder.browse('', context)) ?? []) if (entry.name === name) yield entry
  }
  return {
    open: (key, context) => (key === name ? folder.open(key, context) : undefined),
    browse: async (key, context) => (key === '' ? listFile(context) : undefined),
    close: () => folder.close(),
  }
}

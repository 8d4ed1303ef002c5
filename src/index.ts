export { bufferContent } from './content/buffer.ts'
export { fileContent } from './content/file.ts'
export { streamContent } from './content/stream.ts'
export type {
  BrowseContext,
  Bytes,
  Content,
  FolderEntry,
  Metadata,
  OpenContext,
  ReadContext,
  Store,
  StreamContent,
} from './content/types.ts'
export type { SendContentOptions, ServeContentOptions } from './plugin/options.ts'
export { serveContent as default } from './plugin/plugin.ts'
export { type DirectoryStoreOptions, directoryStore } from './stores/directory.ts'

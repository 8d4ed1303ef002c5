// The package's main entry point. It exports the plugin as the default, along with the stores, helpers and types.

export { concatContent, readRange, sliceContent, toStream } from './core/content/compose.ts'
export { bufferContent, streamContent } from './core/content/sources.ts'
export type {
  BrowseContext,
  Bytes,
  Content,
  FolderEntry,
  Metadata,
  OpenContext,
  Origin,
  OwnContent,
  OwnStore,
  ReadContext,
  ReadHint,
  Store,
  StreamContent,
} from './core/content/types.ts'
export { type CheckUploadOptions, checkUpload, detectType } from './core/media-type/detect.ts'
export type { DetectedType } from './core/media-type/upload.ts'
export type { Outcome, SendContentOptions, Source } from './core/response/options.ts'
export { serveContent as default } from './plugin.ts'
export { signLink } from './site/links.ts'
export type { ServeContentOptions } from './site/options.ts'
export { type BlobStore, type BlobStoreOptions, blobStore } from './stores/blob/store.ts'
export { type CachedStore, type CachedStoreOptions, cachedStore } from './stores/cached/store.ts'
export { type DirectoryStoreOptions, directoryStore } from './stores/directory/store.ts'
export { type HttpStoreOptions, httpStore } from './stores/http/store.ts'
export { type S3Store, type S3StoreOptions, s3Store } from './stores/s3/store.ts'
export { fileContent } from './stores/shared/file.ts'
export type { BlobEntry, PutOptions } from './stores/shared/put.ts'

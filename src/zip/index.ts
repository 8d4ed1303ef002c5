// The public exports for ZIP files: `zipContent` creates an archive, and `zipStore` serves the members of an existing
// archive.

export type { ZipSource, ZipStoreOptions } from './archives.ts'
export { type ZipContentOptions, zipContent } from './content.ts'
export type { ZipEntry } from './entries.ts'
export { type ZipStore, zipStore } from './store.ts'

export type { ZipSource, ZipStoreOptions } from './archives.ts'
export { type ZipContentOptions, zipContent } from './content.ts'
export type { ZipEntry } from './entries.ts'
export { type ZipStore, zipStore } from './store.ts'

export { zipContent } from './content.ts'
export type { ZipEntry } from './entries.ts'
export { type ZipSource, type ZipStore, zipStore } from './store.ts'

import { createRequire } from 'node:module'

type Undici = typeof import('undici')

/**
 * undici takes a tenth of a second to load, which apps that serve only files should not pay.
 * The file is named because Bun answers the bare name with a stand-in of its own.
 */
export async function loadUndici(): Promise<Undici> {
  try {
    return await import('undici/index.js')
  } catch {
    // Node.js remembers an import that failed, say for want of descriptors, but not a require.
    return createRequire(import.meta.url)('undici/index.js')
  }
}

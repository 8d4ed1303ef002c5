import { createRequire } from 'node:module'

/**
 * A function that gives the package `name`, and loads it at its first call. `load` is the `import()` of that name,
 * written out so that bundlers find it. A load that has failed is tried again by the next call.
 */
export function lazily<Module>(
  name: string,
  load: () => Promise<Module>,
  onLoad?: (module: Module) => void,
): () => Promise<Module> {
  let loaded: Module | undefined
  return async () => {
    if (loaded) return loaded
    // Node.js remembers an import that failed, say for want of descriptors, but not a require.
    const module: Module = await load().catch(() => createRequire(import.meta.url)(name))
    onLoad?.(module)
    loaded = module
    return module
  }
}

// Loads a package on first use, so that an app does not pay for dependencies that it never needs.
import { createRequire } from 'node:module'

/**
 * Returns a function that loads the package `name` on its first call and resolves to the module. `load` must be a
 * literal `import()` of that name, so that bundlers can find the package. If loading fails, the next call tries again.
 */
export function lazyImport<Module>(
  name: string,
  load: () => Promise<Module>,
  onLoad?: (module: Module) => void,
): () => Promise<Module> {
  let loaded: Module | undefined
  return async () => {
    if (loaded) return loaded
    // Fall back to `require`, because Node.js caches a failed `import()` (after EMFILE, for example) but does not cache
    // a failed `require`.
    const module: Module = await load().catch(() => createRequire(import.meta.url)(name))
    onLoad?.(module)
    loaded = module
    return module
  }
}

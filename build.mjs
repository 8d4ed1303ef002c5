// npm run build. Node.js takes over half a millisecond for each module that it imports, so dist/ has few, large ones.
import { execSync } from 'node:child_process'
import fs from 'node:fs'
import path from 'node:path'
import { build } from 'esbuild'

const ENTRIES = ['index', 'static/index', 'stores/ipfs/index', 'stores/blob/store', 'zip/index', 'cli/main']
const OPTIONS = {
  outdir: 'dist',
  chunkNames: 'chunks/[name]-[hash]',
  bundle: true,
  splitting: true,
  packages: 'external',
  platform: 'node',
  format: 'esm',
  target: 'node20.19',
}

/** The source files that `entry` imports at once, directly or not. */
async function filesLoadedBy(entry) {
  const { metafile } = await build({ ...OPTIONS, entryPoints: [entry], write: false, metafile: true })
  const files = new Set([entry])
  for (const file of files) {
    for (const { path: imported, kind, external } of metafile.inputs[file].imports) {
      if (kind === 'import-statement' && !external) files.add(imported)
    }
  }
  return new Set([...files].map((file) => path.resolve(file)))
}

/**
 * esbuild makes a chunk for each combination of entries and lazy imports that share some code, which would cut the
 * plugin into two dozen. With this, whatever imports a part of the plugin imports all of it, so it stays one chunk.
 */
function inOneChunk(entry, files) {
  const importAll = `\nimport ${JSON.stringify(path.resolve(entry))}`
  return {
    name: 'one-chunk',
    setup(bundler) {
      bundler.onLoad({ filter: /\.ts$/ }, ({ path: file }) => {
        const source = fs.readFileSync(file, 'utf8')
        const imports = [...source.matchAll(/ from '(\..*\.ts)'/g)].map(([, name]) => path.resolve(file, '..', name))
        const usesPlugin = !files.has(file) && imports.some((imported) => files.has(imported))
        return { contents: usesPlugin ? source + importAll : source, loader: 'ts' }
      })
    },
  }
}

/**
 * Lets the plugin's default import of the CommonJS package `name` load it only when a property is first read. That has
 * to be synchronous, and a plain `require` in a file of its own is the one way to do so that apps' bundlers can follow.
 */
function loadedOnFirstUse(name, files) {
  const standIn = `let loaded
module.exports = new Proxy({}, { get: (_, property) => (loaded ??= require('${name}'))[property] })
`
  return {
    name: 'loaded-on-first-use',
    setup(bundler) {
      bundler.onResolve({ filter: new RegExp(`^${name}$`) }, ({ importer }) =>
        files.has(importer) ? { path: `./${name}.cjs`, external: true } : undefined,
      )
      bundler.onEnd(() => fs.writeFileSync(`dist/chunks/${name}.cjs`, standIn))
    },
  }
}

const pluginFiles = await filesLoadedBy('src/index.ts')
fs.rmSync('dist', { recursive: true, force: true })
execSync('tsc --emitDeclarationOnly', { stdio: 'inherit' })
await build({
  ...OPTIONS,
  entryPoints: ENTRIES.map((entry) => `src/${entry}.ts`),
  plugins: [
    inOneChunk('src/index.ts', pluginFiles),
    // Loading these two packages at once would add a third or more to the time of the plugin's import.
    loadedOnFirstUse('mime-types', pluginFiles),
    loadedOnFirstUse('picomatch', pluginFiles),
  ],
})
fs.chmodSync('dist/cli/main.js', 0o755)

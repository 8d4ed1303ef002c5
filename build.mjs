// npm run build. Node.js takes over half a millisecond for each module that it imports, so dist/ has few, large ones.
import { execSync } from 'node:child_process'
import fs from 'node:fs'
import { build } from 'esbuild'

const ENTRIES = ['index', 'static/index', 'stores/ipfs/index', 'stores/blob/store', 'zip/index', 'cli/main']

fs.rmSync('dist', { recursive: true, force: true })
execSync('tsc --emitDeclarationOnly', { stdio: 'inherit' })
await build({
  entryPoints: ENTRIES.map((entry) => `src/${entry}.ts`),
  outdir: 'dist',
  chunkNames: 'chunks/[name]-[hash]',
  bundle: true,
  splitting: true,
  packages: 'external',
  platform: 'node',
  format: 'esm',
  target: 'node20.19',
})
fs.chmodSync('dist/cli/main.js', 0o755)

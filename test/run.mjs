// npm test [-- part of a file's path ...]
// Loading modules took more of the suite's time than its tests did, so they and the command are bundled first.
import { spawnSync } from 'node:child_process'
import fs from 'node:fs'
import path from 'node:path'
import { build } from 'esbuild'

const parts = process.argv.slice(2)
const tests = fs
  .readdirSync('test', { recursive: true })
  .filter((name) => name.endsWith('.test.ts') && path.dirname(name) !== 'real')
  .filter((name) => parts.length === 0 || parts.some((part) => `test/${name}`.includes(part)))
if (tests.length === 0) throw new Error(`no test file matches ${parts.join(' or ')}`)

const { peerDependenciesMeta: optionalPeers } = JSON.parse(fs.readFileSync('package.json', 'utf8'))
const common = { bundle: true, platform: 'node', format: 'esm', outdir: 'build', logLevel: 'error' }
fs.rmSync('build', { recursive: true, force: true })
await Promise.all([
  build({ ...common, entryPoints: tests.map((name) => `test/${name}`), outbase: 'test', packages: 'external' }),
  build({
    ...common,
    entryPoints: { 'cli/main': 'src/cli/main.ts' },
    splitting: true,
    minifyWhitespace: true,
    external: [...Object.keys(optionalPeers), 'undici'],
    banner: { js: "const require = process.getBuiltinModule('module').createRequire(import.meta.url);" },
  }),
])

const files = tests.map((name) => path.join('build', name.replace(/ts$/, 'js')))
// No test runs for long enough to repay the optimizing compiler.
const flags = ['--max-opt=1', '--test', '--test-timeout=900000', '--test-concurrency=5']
const { status } = spawnSync(process.execPath, [...flags, ...files], {
  stdio: 'inherit',
  // Extra certificates are parsed at the start of every process, and no test here leaves the machine.
  env: { ...process.env, TEST_COMMAND: path.resolve('build/cli/main.js'), NODE_EXTRA_CA_CERTS: '' },
})
process.exitCode = status ?? 1

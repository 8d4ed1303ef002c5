// npm test [-- part of a file's path ...]
// Loading modules took more of the suite's time than its tests did, so they and the command are bundled first.
import { spawnSync } from 'node:child_process'
import fs from 'node:fs'
import path from 'node:path'
import { build } from 'esbuild'

/** No test runs for long enough to repay the optimizing compiler. */
const NO_OPTIMIZER = '--max-opt=1'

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
    banner: {
      js: `const require = process.getBuiltinModule('module').createRequire(import.meta.url);
        require('v8').setFlagsFromString('${NO_OPTIMIZER}');`,
    },
  }),
])

const files = tests.map((name) => path.join('build', name.replace(/ts$/, 'js')))
const flags = [
  NO_OPTIMIZER,
  '--single-threaded-gc',
  '--min-semi-space-size=16',
  '--test',
  '--test-timeout=900000',
  '--test-concurrency=5',
]
const { status } = spawnSync(process.execPath, [...flags, ...files], {
  stdio: 'inherit',
  env: {
    ...process.env,
    TEST_COMMAND: path.resolve('build/cli/main.js'),
    // Extra certificates are parsed at the start of every process, and no test here leaves the machine.
    NODE_EXTRA_CA_CERTS: '',
    // Lets glibc reuse the memory of large buffers, and not have the kernel clear new pages for each.
    MALLOC_MMAP_THRESHOLD_: `${32 << 20}`,
    MALLOC_TRIM_THRESHOLD_: `${1 << 30}`,
  },
})
process.exitCode = status ?? 1

// npm test [-- part of a file's path ...]
// Loading and warming up code took more time than the tests did, so they are bundled and share a few processes.
import { spawnSync } from 'node:child_process'
import fs from 'node:fs'
import path from 'node:path'
import { build } from 'esbuild'
import { bundleCommand } from './support/bundle-command.mjs'

/** Some tests wait, so this keeps two cores busy. */
const PROCESSES = 4

const parts = process.argv.slice(2)
/** These go first, so that no process is left alone with one at the end. */
const isLong = (name) => /^(cli|stores)/.test(name)
const tests = fs
  .readdirSync('test', { recursive: true })
  .filter((name) => name.endsWith('.test.ts') && path.dirname(name) !== 'real')
  .filter((name) => parts.length === 0 || parts.some((part) => `test/${name}`.includes(part)))
  .sort((a, b) => isLong(b) - isLong(a))
if (tests.length === 0) throw new Error(`no test file matches ${parts.join(' or ')}`)

const loaders = tests.map((name) => `${JSON.stringify(name)}: () => import(${JSON.stringify(`./${name}`)})`)
const contents = `import { runInTurn } from './support/in-turn.ts'\nawait runInTurn({ ${loaders} })`
fs.rmSync('build', { recursive: true, force: true })
const [command] = await Promise.all([
  bundleCommand('build/cli'),
  build({
    stdin: { contents, resolveDir: 'test' },
    entryNames: 'all',
    outdir: 'build/tests',
    bundle: true,
    splitting: true,
    platform: 'node',
    format: 'esm',
    packages: 'external',
  }),
])

const files = tests.slice(0, PROCESSES).map((_, index) => `build/tests/process-${index}.js`)
for (const file of files) fs.writeFileSync(file, "import './all.js'")
// Large buffers bring on many full collections, which these make fewer and cheaper.
const heap = [
  '--min-semi-space-size=16',
  '--initial-old-space-size=1000',
  '--no-flush-bytecode',
  '--no-compact',
  '--single-threaded-gc',
]
const runner = ['--test', '--test-timeout=900000', `--test-concurrency=${PROCESSES}`]
const { status } = spawnSync(process.execPath, [...heap, ...runner, ...files], {
  stdio: 'inherit',
  env: {
    ...process.env,
    TEST_COMMAND: command,
    // Extra certificates are parsed at the start of every process, and no test here leaves the machine.
    NODE_EXTRA_CA_CERTS: '',
    // Lets glibc reuse the memory of large buffers, and not have the kernel clear new pages for each.
    MALLOC_MMAP_THRESHOLD_: `${32 << 20}`,
    MALLOC_TRIM_THRESHOLD_: `${1 << 30}`,
  },
})
process.exitCode = status ?? 1

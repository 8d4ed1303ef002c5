// The tools that copy or search a folder through its HTML listing.
import assert from 'node:assert/strict'
import fs from 'node:fs'
import path from 'node:path'
import { it } from 'node:test'
import serveContent from '../../src/index.ts'
import { start, tempDir } from '../support/app.ts'
import { run, startCommand } from '../support/processes.ts'
import { zip } from '../support/zip.ts'

const TREE = { 'a.csv': '1', "sub/it's b.csv": '2', 'sub/x:y é.txt': '3', 'data.zarr/.zarray': '{}' }
const WIDE = Object.fromEntries(Array.from({ length: 1200 }, (_, index) => [`${index}.txt`, `${index}`]))
const wheel = (version) =>
  zip({
    [`demo-${version}.dist-info/METADATA`]: `Metadata-Version: 2.1\nName: demo\nVersion: ${version}\n`,
    [`demo-${version}.dist-info/WHEEL`]: 'Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n',
    [`demo-${version}.dist-info/RECORD`]: '',
  })
const WHEELS = Object.fromEntries(
  Array.from({ length: 1100 }, (_, minor) => [`demo-1.${minor}-py3-none-any.whl`, wheel(`1.${minor}`)]),
)
const under = (folder, files) => Object.entries(files).map(([name, bytes]) => [`${folder}/${name}`, bytes])
const root = tempDir(
  Object.fromEntries([...under('tree', TREE), ...under('wide', WIDE), ...under('simple/demo', WHEELS)]),
)
const FLAGS = ['--list', '--list-format', 'html', '--dotfiles', 'allow', '--zip-folders']
const env = { no_proxy: '*', NO_PROXY: '*' }

const filesIn = (dir) =>
  Object.fromEntries(
    fs
      .readdirSync(dir, { recursive: true })
      .filter((name) => fs.statSync(path.join(dir, name)).isFile())
      .map((name) => [name, fs.readFileSync(path.join(dir, name), 'utf8')]),
  )

async function succeeds(program, args, options) {
  const { code, stdout, stderr } = await run(program, args, { env, ...options })
  assert.equal(code, 0, stderr)
  return stdout
}

const rcloneSync = (url, copy) => ['--config', '/dev/null', 'sync', '--retries', '1', '--http-url', url, ':http:', copy]

it('rclone sync copies every file, past the first thousand', async (t) => {
  const { url } = await startCommand(t, [root, ...FLAGS])
  for (const [folder, files] of Object.entries({ tree: TREE, wide: WIDE })) {
    const copy = tempDir({ stale: '' })
    await succeeds('rclone', rcloneSync(`${url}/${folder}/`, copy))
    assert.deepEqual(filesIn(copy), files)
  }
})

it('rclone sync deletes nothing where a listing fails half way', async (t) => {
  async function* browse() {
    for (let index = 0; index < 5000; index++) yield { name: `${10_000 + index}.txt`, size: 0 }
    throw new Error('the store is down')
  }
  const options = { store: { open: () => undefined, browse }, list: true, listFormat: 'html' }
  const { port } = await start(t, (app) => app.register(serveContent, options))
  const copy = tempDir({ 'last.txt': 'kept' })
  assert.notEqual((await run('rclone', rcloneSync(`http://127.0.0.1:${port}/`, copy), { env })).code, 0)
  assert.deepEqual(filesIn(copy), { 'last.txt': 'kept' })
})

it('wget -r gets the files, and no archives', async (t) => {
  const { url } = await startCommand(t, [root, ...FLAGS])
  const cwd = tempDir()
  await succeeds('wget', ['-q', '-r', '-np', '-nH', '-R', 'index.html*', `${url}/tree/`], { cwd })
  assert.deepEqual(filesIn(path.join(cwd, 'tree')), TREE)
})

it('fsspec globs and walks a tree', async (t) => {
  const { url } = await startCommand(t, [root, ...FLAGS])
  const script = `import fsspec, json, sys
http = fsspec.filesystem('http')
print(json.dumps([http.glob(sys.argv[1] + '*.csv'), http.find(sys.argv[1])]))`
  const [globbed, found] = JSON.parse(await succeeds('/usr/bin/python3', ['-c', script, `${url}/tree/`]))
  assert.deepEqual(globbed, [`${url}/tree/a.csv`])
  const names = found.map((address) => decodeURIComponent(address.slice(`${url}/tree/`.length)))
  assert.deepEqual(names.sort(), Object.keys(TREE).sort())
})

it('pip finds a version that is listed after the first thousand', async (t) => {
  const { url } = await startCommand(t, [root, '--list'])
  const cwd = tempDir()
  const flags = ['--isolated', '--no-cache-dir', '--disable-pip-version-check', '--index-url', `${url}/simple/`]
  await succeeds('/usr/bin/python3', ['-m', 'pip', 'download', ...flags, 'demo==1.999'], {
    cwd,
    env: { ...env, PIP_CONFIG_FILE: '/dev/null' },
  })
  assert.deepEqual(fs.readdirSync(cwd), ['demo-1.999-py3-none-any.whl'])
})

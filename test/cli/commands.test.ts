// How the first argument picks a command, its help, or a folder to serve.
import assert from 'node:assert/strict'
import fs from 'node:fs'
import { it } from 'node:test'
import { BUCKET_FLAGS } from '../../src/cli/commands/buckets.ts'
import { TEN, tempDir } from '../support/app.ts'
import { ask, assertWhole } from '../support/client.ts'
import { runCommand, startCommand, until } from '../support/processes.ts'

const BUCKET = Object.keys(BUCKET_FLAGS)
const FLAGS = {
  purge: ['gateway', 'host', 'prefix'],
  sign: ['expires', 'link-secret', 'config'],
  type: BUCKET,
  add: ['key', 'type', ...BUCKET],
  audit: ['fix', 'json', ...BUCKET],
  ls: [],
  rm: [],
  verify: [],
  gc: [],
}

it("the top help has the gateway's flags, and lists the commands", async () => {
  const { stdout } = await runCommand(['--help'])
  const [, list] = /^Commands.*?\n(.*?)\n\n/ms.exec(stdout)
  assert.deepEqual(list.match(/(?<=^ {2})\w+/gm), Object.keys(FLAGS))
  assert.match(stdout, /^ {2}-p, --port N .*--tls-cert/ms)
  assert.doesNotMatch(stdout, /--fix|--gateway/)
})

for (const [name, flags] of Object.entries(FLAGS)) {
  it(`${name} has its own help, with just the flags that it takes`, async () => {
    const { code, stdout } = await runCommand([name, name === 'ls' ? '-h' : '--help'])
    assert.equal(code, 0)
    assert.match(stdout, new RegExp(`^Usage:\n  serve-content ${name} .*\nExamples?:\n  serve-content ${name} `, 's'))
    const listed = [...stdout.matchAll(/^ {2}--([\w-]+)( [A-Z]+)?/gm)]
    assert.deepEqual(listed.map(([, flag]) => flag).sort(), flags.toSorted())
    // The command names the first flag that it does not know.
    const args = listed.map(([, flag, argument]) => (argument ? `--${flag}=x` : `--${flag}`))
    assert.match((await runCommand([name, ...args, '--last'])).stderr, /Unknown option '--last'/)
  })
}

for (const name of ['purge', 'audit']) {
  it(`a folder named ${name} is served, unless the arguments are the command's`, async (t) => {
    const cwd = tempDir({ [`${name}/ten.txt`]: TEN })
    assertWhole(await ask((await startCommand(t, [name], { cwd })).port, '/ten.txt'), TEN)
    const flags = ['-p', '0', '--host', '127.0.0.1', '--prefix', '/files', '--list']
    assertWhole(await ask((await startCommand(t, [name, ...flags], { cwd })).port, '/files/ten.txt'), TEN)
    assert.match((await runCommand([name, '--check'], { cwd })).stdout, /is ready/)
    for (const [args, dir] of [
      [name === 'purge' ? ['a.txt'] : ['--fix'], cwd],
      [[], tempDir()],
    ]) {
      const { code, stderr } = await runCommand([name, ...args], { cwd: dir })
      assert.deepEqual([code, stderr.includes(`usage: serve-content ${name}`)], [2, true])
    }
  })
}

it('a worker is replaced while a folder with the name of a command is gone', async (t) => {
  const cwd = tempDir({
    'purge/ten.txt': TEN,
    'pid.mjs': 'export default async () => console.error("worker", process.pid)',
  })
  const server = await startCommand(t, ['purge', '--workers', '2', '--plugin', 'pid.mjs'], { cwd })
  const pids = () => server.stderr.match(/(?<=^worker )\d+/gm) ?? []
  await until(() => pids().length === 2)
  fs.renameSync(`${cwd}/purge`, `${cwd}/away`)
  process.kill(Number(pids()[0]), 'SIGKILL')
  await until(() => pids().length === 3 || server.stderr.includes('Unknown option'))
  assert.equal(pids().length, 3, server.stderr)
})

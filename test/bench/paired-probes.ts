// Times single jobs beside another program's, as the median of the ratios of paired rounds.
import assert from 'node:assert/strict'
import { execFile } from 'node:child_process'
import fs from 'node:fs'
import path from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { promisify } from 'node:util'
import { PROJECT } from '../support/processes.ts'
import { numbered } from './fixtures.ts'
import { median } from './median.ts'
import { CLIENT_CORE, isInstalled, SERVER_CORE, start } from './servers.ts'

const run = promisify(execFile)

/** `ours` and `theirs` each give the milliseconds of one round. They take turns in going first, after an untimed round. */
export async function compare(rounds, ours, theirs) {
  const pairs = []
  for (let round = 0; round <= rounds; round++) {
    const pair = round % 2 ? [await ours(), await theirs()] : [await theirs(), await ours()].reverse()
    if (round > 0) pairs.push(pair)
  }
  return {
    ours: median(pairs.map(([time]) => time)).toFixed(0),
    theirs: median(pairs.map(([, time]) => time)).toFixed(0),
    ratio: median(pairs.map(([time, other]) => time / other)).toFixed(2),
  }
}

export async function zipOfSmallFiles({ scratch, rounds = 9 }) {
  if (!isInstalled('zip') || !isInstalled('curl')) return ['skipped the ZIP of small files: it needs zip and curl']
  const [count, size] = [20_000, 600]
  const root = path.join(scratch, 'to-zip')
  for (let index = 0; index < count; index++) {
    const target = path.join(root, 'many', numbered(index))
    fs.mkdirSync(path.dirname(target), { recursive: true })
    fs.writeFileSync(target, String(index).padEnd(size, '.'))
  }
  // A file is remembered only once it is two seconds old.
  await sleep(2500)
  const server = await start('zipping', { root })
  const timeOf = (core, command) => async () => {
    const startedAt = performance.now()
    const script = `taskset -c ${core} ${command} | wc -c`
    const { stdout } = await run('bash', ['-o', 'pipefail', '-c', script], { cwd: root })
    assert.ok(Number(stdout) > count * size, `${command} gave only ${stdout.trim()} bytes`)
    return performance.now() - startedAt
  }
  const download = timeOf(CLIENT_CORE, `curl -sf --noproxy '*' 'http://127.0.0.1:${server.port}/many/?download=zip'`)
  const { ours, theirs, ratio } = await compare(rounds, download, timeOf(SERVER_CORE, 'zip -q0r - many'))
  await server.stop()
  return [`a ZIP of 20,000 files of ${size} bytes: ${ours} ms, ${ratio} times as long as zip -0 (${theirs} ms)`]
}

/** Fastify is loaded first, as in an app, so that neither plugin pays for the modules that it shares with Fastify. */
export async function importTime({ rounds = 21 }) {
  const timeOf = (name) => async () => {
    const script = `await import('fastify')
      const startedAt = performance.now()
      await import('${name}')
      console.log(String(performance.now() - startedAt))`
    return Number((await run(process.execPath, ['--input-type=module', '-e', script], { cwd: PROJECT })).stdout)
  }
  const { ours, theirs, ratio } = await compare(rounds, timeOf('./dist/index.js'), timeOf('@fastify/static'))
  return [`importing the plugin: ${ours} ms, ${ratio} times as long as @fastify/static (${theirs} ms)`]
}

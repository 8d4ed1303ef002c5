// Runs Node.js for Windows under Wine, in a Wine prefix that is made for one test file and removed afterwards.
import assert from 'node:assert/strict'
import { spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import fs from 'node:fs'
import os from 'node:os'
import path from 'node:path'
import { tempDir } from '../support/app.ts'
import { PROJECT, until } from '../support/processes.ts'

const CACHE = process.env.XDG_CACHE_HOME || path.join(os.homedir(), '.cache')
/** By default, where .ci/run installs it. */
const NODE = process.env.WINDOWS_NODE ?? path.join(CACHE, 'fastify-serve-content/windows-node-20/node.exe')
const TIMEOUT_MS = 120_000

/** The name that Windows programs have for `file`. Wine shows the root folder as drive Z. */
export const onWindows = (file) => `Z:${file.replaceAll('/', '\\')}`

export const WINDOWS_COMMAND = onWindows(path.join(PROJECT, 'dist/cli/main.js'))
const QUIRKS = onWindows(path.join(import.meta.dirname, 'wine-quirks.cjs'))

const home = tempDir()
const env = {
  PATH: process.env.PATH,
  HOME: home,
  AWS_EC2_METADATA_DISABLED: 'true',
  WINEPREFIX: path.join(home, 'prefix'),
  // Without these, Wine would offer to download .NET and a browser, and add entries to the user's desktop menu.
  WINEDLLOVERRIDES: 'mscoree,mshtml,winemenubuilder.exe=',
  WINEDEBUG: '-all',
  LANG: 'C.UTF-8',
  PORT: '0',
}

function runToEnd(program, ...args) {
  return spawnSync(program, args, { env, stdio: 'ignore', timeout: TIMEOUT_MS })
}

export function startWine() {
  assert.ok(fs.existsSync(NODE), `there is no ${NODE}; .ci/run installs it, or set WINDOWS_NODE to a node.exe`)
  // Ahead of the listener that removes the prefix, without which its server cannot be found.
  process.prependListener('exit', stopWine)
  for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => process.exit(1))
  // The first command makes the prefix. Node.js refuses to run on the Windows 7 that Wine claims to be by default.
  const { status, error } = runToEnd('wine', 'winecfg', '-v', 'win10')
  assert.equal(status, 0, `Wine did not start; install the packages wine and wine64 (${error})`)
}

/** Ends every program of this prefix, and of no other. */
export function stopWine() {
  runToEnd('wineserver', '-k')
  runToEnd('wineserver', '-w')
}

let launched = 0

/** Starts a Windows program. Its output goes to a file, since Node.js under Wine cannot write to a pipe. */
function launch(args, options) {
  const log = path.join(home, `${++launched}.log`)
  const fd = fs.openSync(log, 'a')
  const child = spawn('wine', args, {
    env,
    stdio: ['ignore', fd, fd],
    timeout: TIMEOUT_MS,
    killSignal: 'SIGKILL',
    ...options,
  })
  fs.closeSync(fd)
  return { child, exit: once(child, 'exit'), output: () => fs.readFileSync(log, 'utf8') }
}

/** Runs a Windows program, which must succeed, and gives its output. */
export async function runProgram(args, options) {
  const { exit, output } = launch(args, options)
  const [code, signal] = await exit
  assert.equal(code ?? signal, 0, output())
  return output()
}

export const runNode = (args, options) => runProgram([NODE, '--require', QUIRKS, ...args], options)

/** Starts a server that prints its address, and is killed when the test ends. */
export async function startNode(t, args, options) {
  const running = launch([NODE, '--require', QUIRKS, ...args], options)
  t.after(async () => {
    running.child.kill('SIGKILL')
    await running.exit
  })
  const [, port] = await until(() => {
    assert.equal(running.child.exitCode, null, running.output())
    return /Listening on https?:\/\/[\d.]+:(\d+).*\n/.exec(running.output())
  }, TIMEOUT_MS)
  return { ...running, port: Number(port) }
}

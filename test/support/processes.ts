import { execFile, spawn } from 'node:child_process'
import { once } from 'node:events'
import fs from 'node:fs'
import net from 'node:net'
import path from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'

export const PROJECT = path.join(import.meta.dirname, '../..')
const measuresCoverage = Boolean(process.env.NODE_V8_COVERAGE)
/** The command as it is shipped. Coverage is measured on its source instead, because dist/ has no source maps. */
export const COMMAND = path.join(
  PROJECT,
  measuresCoverage ? 'test/support/command-from-source.mjs' : 'dist/cli/main.js',
)

/** Without the settings that would steer the command, or send a test to somebody's real bucket. */
const cleanEnv = (env) => ({
  ...Object.fromEntries(
    Object.entries(process.env).filter(([name]) => !/^(AWS_|SERVE_CONTENT_|PORT$|HOST$|NODE_TEST)/.test(name)),
  ),
  AWS_EC2_METADATA_DISABLED: 'true',
  ...env,
})

/** Polls until `condition` gives something truthy, and gives that. The limit only keeps a failure from hanging. */
export async function until(condition, limit = 60_000) {
  for (const deadline = Date.now() + limit; Date.now() < deadline; await sleep(10)) {
    const value = await condition()
    if (value) return value
  }
  throw new Error(`never came true: ${condition}`)
}

export async function freePort() {
  const probe = net.createServer().listen(0, '127.0.0.1')
  await once(probe, 'listening')
  const { port } = probe.address()
  await new Promise((resolve) => probe.close(resolve))
  return port
}

export async function isListening(port) {
  const socket = net.connect(port, '127.0.0.1')
  const connected = await once(socket, 'connect').then(
    () => true,
    () => false,
  )
  socket.destroy()
  return connected
}

export const waitForPort = (port, limit) => until(() => isListening(port), limit)

/** Runs a program to its end. */
export function run(program, args, { env, ...options } = {}) {
  return new Promise((resolve) => {
    execFile(program, args, { timeout: 240_000, env: cleanEnv(env), ...options }, (error, stdout, stderr) =>
      resolve({ code: error ? (error.code ?? error.signal) : 0, stdout, stderr }),
    )
  })
}

/** Puts the built package into `dir` with its dependencies and no optional peer, and gives the path of its command. */
export function installWithoutPeers(dir) {
  for (const name of ['package.json', 'dist']) {
    fs.cpSync(path.join(PROJECT, name), path.join(dir, name), { recursive: true })
  }
  for (const name of Object.keys(JSON.parse(fs.readFileSync(path.join(dir, 'package.json'))).dependencies)) {
    fs.mkdirSync(path.dirname(path.join(dir, 'node_modules', name)), { recursive: true })
    fs.symlinkSync(path.join(PROJECT, 'node_modules', name), path.join(dir, 'node_modules', name))
  }
  return path.join(dir, 'dist/cli/main.js')
}

export const runCommand = (args, options) => run(process.execPath, [COMMAND, ...args], options)

/** Starts a program that is killed when the test ends. Its output so far is in `stdout` and `stderr`. */
export function launch(t, program, args, { env, ...options } = {}) {
  const child = spawn(program, args, { env: cleanEnv(env), ...options })
  const running = { child, stdout: '', stderr: '', exit: once(child, 'close') }
  for (const name of ['stdout', 'stderr']) {
    child[name].on('data', (chunk) => {
      running[name] += chunk
    })
  }
  // Also where a test file fails before its hooks can run.
  const kill = () => child.kill('SIGKILL')
  process.on('exit', kill)
  t.after(async () => {
    // A process writes its coverage as it exits, which SIGKILL would prevent.
    if (measuresCoverage && args.includes(COMMAND) && child.kill('SIGTERM')) {
      await Promise.race([running.exit, sleep(3000, undefined, { ref: false })])
    }
    process.off('exit', kill)
    kill()
    await running.exit
  })
  return running
}

/** Launches a server that prints its address, and adds its `port`. */
export async function launchServer(t, program, args, options = {}) {
  const running = launch(t, program, args, { ...options, env: { PORT: '0', ...options.env } })
  const [, port] = await until(() => {
    if (running.child.exitCode !== null) throw new Error(`the server ended: ${running.stderr}`)
    return /https?:\/\/[\d.]+:(\d+).*\n/.exec(running.stdout)
  })
  return Object.assign(running, { port: Number(port), url: `http://127.0.0.1:${port}` })
}

export const startCommand = (t, args, options) => launchServer(t, process.execPath, [COMMAND, ...args], options)

/** The finished lines of a log that are JSON. */
export const jsonLines = (text) =>
  text
    .split('\n')
    .slice(0, -1)
    .filter((line) => line.startsWith('{'))
    .map((line) => JSON.parse(line))

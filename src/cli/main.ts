#!/usr/bin/env node
// The entry point of `serve-content`. It runs the subcommand that the first argument names, or else the gateway.
import cluster from 'node:cluster'
import { existsSync, readFileSync, statSync } from 'node:fs'
import { parseArgs } from 'node:util'
import { describeError, nearestName, UsageError } from './arguments.ts'
import { flagName, SERVER_ROWS, SITE_ROWS } from './config/flags.ts'
import { type CommandName, commandHelp, gatewayHelp } from './help.ts'

type Command = (args: string[]) => Promise<void>

/**
 * Each subcommand is imported on demand, because Fastify alone takes longer to load than most subcommands take to run.
 */
const COMMANDS: Record<CommandName, () => Promise<Command>> = {
  purge: async () => (await import('./commands/purge.ts')).runPurge,
  type: async () => (await import('./commands/type.ts')).runType,
  sign: async () => (await import('./commands/sign.ts')).runSign,
  add: async () => (await import('./commands/add.ts')).runAdd,
  audit: async () => (await import('./commands/audit.ts')).runAudit,
  ls: async () => (await import('./commands/store-commands.ts')).runLs,
  rm: async () => (await import('./commands/store-commands.ts')).runRm,
  verify: async () => (await import('./commands/store-commands.ts')).runVerify,
  gc: async () => (await import('./commands/store-commands.ts')).runGc,
}

async function main(args: string[]): Promise<void> {
  const [first = '', ...rest] = args
  const name = Object.hasOwn(COMMANDS, first) ? (first as CommandName) : undefined
  const flags = args.includes('--') ? args.slice(0, args.indexOf('--')) : args
  if (flags.includes('--help') || flags.includes('-h')) return console.log(name ? commandHelp(name) : gatewayHelp())
  if (flags.includes('--version') || flags.includes('-v')) {
    const manifest = JSON.parse(readFileSync(new URL('../../package.json', import.meta.url), 'utf8'))
    return console.log(manifest.version)
  }
  if (!name || isFolderToServe(name, rest)) {
    const { runServe } = await import('./commands/serve.ts')
    return runServe(args).catch((error) => Promise.reject(withCommandHint(error, first)))
  }
  // Ignore a closed pipe, so that the command finishes its work even when a reader such as `head` has exited.
  process.stdout.on('error', (error: NodeJS.ErrnoException) => {
    if (error.code !== 'EPIPE') throw error
  })
  const command = await COMMANDS[name]()
  return command(rest)
}

/** Adds a suggestion to the gateway's error if its source `first` does not exist and looks like a mistyped command. */
function withCommandHint(error: unknown, first: string): unknown {
  if (!(error instanceof Error) || first.startsWith('-') || existsSync(first)) return error
  const nearest = first === 'help' ? '--help' : nearestName(first, Object.keys(COMMANDS))
  if (nearest) error.message += `; if "${first}" was meant as a command, the nearest is ${nearest}`
  return error
}

/**
 * Returns whether a command's name stands for a folder of that name, as in `serve-content purge --port 80`. It does if
 * the folder exists and only flags of the gateway follow. No valid use of a command looks like that, because each
 * command needs an argument or a flag of its own.
 */
function isFolderToServe(name: CommandName, rest: string[]): boolean {
  const gatewayFlags = [...SERVER_ROWS, ...SITE_ROWS].map(([key, { argument, short }]) => [
    flagName(key),
    { type: argument ? 'string' : 'boolean', ...(short && { short }) },
  ])
  const options = { ...Object.fromEntries(gatewayFlags), config: { type: 'string' }, check: { type: 'boolean' } }
  try {
    parseArgs({ args: rest, options })
    // A worker gets the primary's arguments, and has to replace a dead one even while the folder is gone.
    return cluster.isWorker || statSync(name).isDirectory()
  } catch {
    return false
  }
}

/**
 * Makes SIGINT and SIGTERM end the process unless something else handles them, with the exit codes that shells use. The
 * kernel does that for every process but a container's first, which could otherwise not be stopped while the gateway
 * is starting or a command is running.
 */
function exitOnUnhandledSignals(): void {
  for (const [signal, exitCode] of Object.entries({ SIGINT: 130, SIGTERM: 143 })) {
    process.on(signal, () => {
      if (process.listenerCount(signal) === 1) process.exit(exitCode)
    })
  }
}

if (process.pid === 1) exitOnUnhandledSignals()
main(process.argv.slice(2)).catch((error) => {
  console.error(`serve-content: ${describeError(error)}`)
  process.exit(error instanceof UsageError ? 2 : 1)
})

#!/usr/bin/env node
// The entry point of `serve-content`. It runs the subcommand that the first argument names, or else the gateway.
import { readFileSync } from 'node:fs'
import { describeError, UsageError } from './arguments.ts'
import { HELP } from './help.ts'

type Command = (args: string[]) => Promise<void>

/**
 * Each subcommand is imported on demand, because Fastify alone takes longer to load than most subcommands take to run.
 */
const COMMANDS = new Map<string | undefined, () => Promise<Command>>([
  ['type', async () => (await import('./commands/type.ts')).runType],
  ['sign', async () => (await import('./commands/sign.ts')).runSign],
  ['add', async () => (await import('./commands/add.ts')).runAdd],
  ['audit', async () => (await import('./commands/audit.ts')).runAudit],
  ['ls', async () => (await import('./commands/store-commands.ts')).runLs],
  ['rm', async () => (await import('./commands/store-commands.ts')).runRm],
  ['verify', async () => (await import('./commands/store-commands.ts')).runVerify],
  ['gc', async () => (await import('./commands/store-commands.ts')).runGc],
])

async function main(args: string[]): Promise<void> {
  const flags = args.includes('--') ? args.slice(0, args.indexOf('--')) : args
  if (flags.includes('--help') || flags.includes('-h')) return console.log(HELP)
  if (flags.includes('--version') || flags.includes('-v')) {
    const manifest = JSON.parse(readFileSync(new URL('../../package.json', import.meta.url), 'utf8'))
    return console.log(manifest.version)
  }
  const loadCommand = COMMANDS.get(args[0])
  if (!loadCommand) {
    const { runServe } = await import('./commands/serve.ts')
    return runServe(args)
  }
  // Ignore a closed pipe, so that the command finishes its work even when a reader such as `head` has exited.
  process.stdout.on('error', (error: NodeJS.ErrnoException) => {
    if (error.code !== 'EPIPE') throw error
  })
  const command = await loadCommand()
  return command(args.slice(1))
}

main(process.argv.slice(2)).catch((error) => {
  console.error(`serve-content: ${describeError(error)}`)
  process.exit(error instanceof UsageError ? 2 : 1)
})

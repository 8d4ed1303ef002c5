#!/usr/bin/env node
import { readFileSync } from 'node:fs'
import { describeError, UsageError } from './arguments.ts'
import { HELP } from './help.ts'

type Command = (args: string[]) => Promise<void>

/** Each loads only its own code: Fastify alone takes longer to load than most of them take to run. */
const COMMANDS = new Map<string | undefined, () => Promise<Command>>([
  ['type', async () => (await import('./commands/type.ts')).type],
  ['sign', async () => (await import('./commands/sign.ts')).sign],
  ['add', async () => (await import('./commands/add.ts')).add],
  ['ls', async () => (await import('./commands/store-commands.ts')).ls],
  ['rm', async () => (await import('./commands/store-commands.ts')).rm],
  ['verify', async () => (await import('./commands/store-commands.ts')).verify],
  ['gc', async () => (await import('./commands/store-commands.ts')).gc],
])

async function main(args: string[]): Promise<void> {
  const flags = args.includes('--') ? args.slice(0, args.indexOf('--')) : args
  if (flags.includes('--help') || flags.includes('-h')) return console.log(HELP)
  if (flags.includes('--version') || flags.includes('-v')) {
    return console.log(JSON.parse(readFileSync(new URL('../../package.json', import.meta.url), 'utf8')).version)
  }
  const command = COMMANDS.get(args[0])
  if (!command) return (await import('./commands/serve.ts')).serve(args)
  // A reader that has seen enough, such as `head`, is no reason to stop.
  process.stdout.on('error', (error: NodeJS.ErrnoException) => {
    if (error.code !== 'EPIPE') throw error
  })
  return (await command())(args.slice(1))
}

main(process.argv.slice(2)).catch((error) => {
  console.error(`serve-content: ${describeError(error)}`)
  process.exit(error instanceof UsageError ? 2 : 1)
})

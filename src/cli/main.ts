#!/usr/bin/env node
import { readFileSync } from 'node:fs'
import { add } from './blobs/add.ts'
import { gc, ls, rm, verify } from './blobs/store-commands.ts'
import { HELP } from './help.ts'
import { describeError, UsageError } from './messages.ts'
import { serve } from './serve/serve.ts'

type Command = (args: string[]) => Promise<void>

const COMMANDS = new Map<string | undefined, Command>(Object.entries({ add, ls, rm, verify, gc }))

async function main(args: string[]): Promise<void> {
  const flags = args.includes('--') ? args.slice(0, args.indexOf('--')) : args
  if (flags.includes('--help') || flags.includes('-h')) return console.log(HELP)
  if (flags.includes('--version') || flags.includes('-v')) {
    return console.log(JSON.parse(readFileSync(new URL('../../package.json', import.meta.url), 'utf8')).version)
  }
  const command = COMMANDS.get(args[0])
  if (!command) return serve(args)
  // A reader that has seen enough, such as `head`, is no reason to stop.
  process.stdout.on('error', (error: NodeJS.ErrnoException) => {
    if (error.code !== 'EPIPE') throw error
  })
  return command(args.slice(1))
}

main(process.argv.slice(2)).catch((error) => {
  console.error(`serve-content: ${describeError(error)}`)
  process.exit(error instanceof UsageError ? 2 : 1)
})

// What all commands share: reading their arguments, and telling the user what went wrong.
import { type ParseArgsConfig, parseArgs } from 'node:util'
import { parse as parseDuration } from '@lukeed/ms'
import { closest } from 'fastest-levenshtein'

type Flags = NonNullable<ParseArgsConfig['options']>
type Parsed<Known extends Flags> = ReturnType<typeof parseArgs<{ options: Known; allowPositionals: true }>>

export function parse<Known extends Flags>(args: string[], options: Known): Parsed<Known> {
  try {
    return parseArgs({ args, options, allowPositionals: true })
  } catch (error) {
    // Only its first sentence says what is wrong.
    const [message = ''] = (error as Error).message.split(/\.\s/, 1)
    const unknown = /^Unknown option '--(.*)'/.exec(message)?.[1]
    const hint =
      unknown && Object.keys(options).length > 0 ? `the nearest is --${nearest(unknown, Object.keys(options))}; ` : ''
    throw new UsageError(`${message}; ${hint}see --help`)
  }
}

/** The known name that a mistyped one was most likely meant to be. */
export function nearest(name: string, known: string[]): string {
  return closest(name.slice(0, 100), known)
}

/** Windows may write text as UTF-16, or put a mark before UTF-8. */
export function decodeText(bytes: Buffer): string {
  return new TextDecoder({ fffe: 'utf-16le', feff: 'utf-16be' }[bytes.toString('hex', 0, 2)]).decode(bytes)
}

export function toInteger(name: string, text: string, least: number, most: number): number {
  if (/^\d+$/.test(text) && Number(text) >= least && Number(text) <= most) return Number(text)
  throw new UsageError(`${name} must be a whole number from ${least} to ${most}, not "${text}"`)
}

export function toMilliseconds(name: string, text: string): number {
  const duration = /^\d+(\.\d+)?$/.test(text) ? Number(text) * 1000 : /^0+[a-z]+$/i.test(text) ? 0 : parseDuration(text)
  if (duration !== undefined && duration >= 0) return Math.ceil(duration)
  throw new UsageError(`${name} must be a number of seconds or a time such as 500ms or 30d, not "${text}"`)
}

export function toTimeout(name: string, text: string, least = 1): number {
  const duration = toMilliseconds(name, text)
  if (duration >= least && duration <= 24 * 86_400_000) return duration
  throw new UsageError(`${name} must be from ${least}ms to 24d, not "${text}"`)
}

/** KB, MB and GB count in 1024s too, as they do for memory. */
export function toBytes(name: string, text: string): number {
  const [, amount, unit] = /^(\d+(?:\.\d+)?) ?(b|[kmg](?:i?b)?)?$/i.exec(text) ?? []
  const bytes = Math.floor(Number(amount) * 1024 ** 'bkmg'.indexOf(unit?.charAt(0).toLowerCase() ?? 'm'))
  if (!(bytes <= 1024 ** 4)) {
    throw new UsageError(
      `${name} must be a number of MiB or a size such as 512KiB or 2GiB, up to 1024GiB, not "${text}"`,
    )
  }
  return bytes
}

export function toChoice<Choice extends string>(name: string, text: string, choices: readonly Choice[]): Choice {
  const choice = choices.find((candidate) => candidate === text.toLowerCase())
  if (choice) return choice
  throw new UsageError(`${name} must be one of ${choices.join(', ')}, not "${text}"`)
}

/** The command line itself is wrong. */
export class UsageError extends Error {}

/** One line that names the cause. */
export function describeError(error: unknown): string {
  const causes: string[] = []
  for (let link = error; link instanceof Error && causes.length < 4; link = link.cause) {
    causes.push(link.message || String((link as NodeJS.ErrnoException).code))
  }
  return printable(causes.join(': ') || String(error))
}

/** Keeps text on its line, and keeps it from steering a terminal. */
export function printable(text: string): string {
  return text.replace(/[\x00-\x1f\x7f-\x9f]/g, (control) => `\\x${control.charCodeAt(0).toString(16).padStart(2, '0')}`)
}

/** Without its password and query, either of which may be a secret. */
export function displayUrl(url: string): string {
  if (!URL.canParse(url)) return url.replace(/\/\/.*@|\?.*/g, '')
  const { protocol, host, pathname } = new URL(url)
  return `${protocol}//${host}${pathname}`
}

export function formatBytes(bytes: number): string {
  return bytes < 1024 * 1024 ? `${bytes} bytes` : `${(bytes / 1024 / 1024).toFixed(1)} MiB`
}

export function counted(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? '' : 's'}`
}

/** Reports a failure after which the command goes on with its other arguments. */
export function complain(message: string): void {
  console.error(`serve-content: ${printable(message)}`)
  process.exitCode = 1
}

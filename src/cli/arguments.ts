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
    // Node.js follows its first sentence with advice that does not apply to this command.
    const [message = ''] = (error as Error).message.split(/\.\s/, 1)
    const isUnknownFlag = (error as NodeJS.ErrnoException).code === 'ERR_PARSE_ARGS_UNKNOWN_OPTION'
    const hint = isUnknownFlag ? hintForUnknownFlag(args, options) : ''
    throw new UsageError(`${message}; ${hint}see --help`)
  }
}

/** Suggests a known flag for the first unknown flag in `args`. Returns an empty string for a short flag such as `-x`. */
function hintForUnknownFlag(args: string[], options: Flags): string {
  const known = Object.keys(options)
  const { tokens } = parseArgs({ args, options, strict: false, tokens: true })
  const unknown = tokens.filter((token) => token.kind === 'option').find(({ name }) => !known.includes(name))
  if (!unknown?.rawName.startsWith('--') || known.length === 0) return ''
  return `the nearest is --${nearest(unknown.name, known)}; `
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
  throw new InvalidValue(`${name} must be a whole number from ${least} to ${most}`, text)
}

export function toMilliseconds(name: string, text: string): number {
  const duration = /^\d+(\.\d+)?$/.test(text) ? Number(text) * 1000 : /^0+[a-z]+$/i.test(text) ? 0 : parseDuration(text)
  if (duration !== undefined && duration >= 0) return Math.ceil(duration)
  throw new InvalidValue(`${name} must be a number of seconds or a time such as 500ms or 30d`, text)
}

export function toTimeout(name: string, text: string, least = 1): number {
  const duration = toMilliseconds(name, text)
  if (duration >= least && duration <= 24 * 86_400_000) return duration
  throw new InvalidValue(`${name} must be from ${least}ms to 24d`, text)
}

/** KB, MB and GB count in 1024s too, as they do for memory. */
export function toBytes(name: string, text: string): number {
  const [, amount, unit] = /^(\d+(?:\.\d+)?) ?(b|[kmg](?:i?b)?)?$/i.exec(text) ?? []
  const bytes = Math.floor(Number(amount) * 1024 ** 'bkmg'.indexOf(unit?.charAt(0).toLowerCase() ?? 'm'))
  if (!(bytes <= 1024 ** 4)) {
    throw new InvalidValue(`${name} must be a number of MiB or a size such as 512KiB or 2GiB, up to 1024GiB`, text)
  }
  return bytes
}

export function toChoice<Choice extends string>(name: string, text: string, choices: readonly Choice[]): Choice {
  const choice = choices.find((candidate) => candidate === text.toLowerCase())
  if (choice) return choice
  throw new InvalidValue(`${name} must be one of ${choices.join(', ')}`, text)
}

/** The command line itself is wrong. */
export class UsageError extends Error {}

/** A usage error that quotes the value which was refused. */
export class InvalidValue extends UsageError {
  /** The message without the value, such as `--port must be a whole number`. */
  readonly requirement: string

  constructor(requirement: string, text: string) {
    super(`${requirement}, not "${text}"`)
    this.requirement = requirement
  }
}

/** A usage error whose message begins with the flag, variable or line of the setting at fault. */
export class SettingError extends UsageError {
  /** The file and line of the setting, if it was given in the configuration file. */
  readonly place: string | undefined

  constructor(message: string, place: string | undefined) {
    super(message)
    this.place = place
  }
}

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

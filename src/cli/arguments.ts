// Helpers that all commands share, for parsing their arguments and for telling the user what went wrong.
import { type ParseArgsConfig, parseArgs } from 'node:util'
import { parse as parseDuration } from '@lukeed/ms'
import { distance } from 'fastest-levenshtein'

/** The longest timeout is 24 days, because Node.js timers overflow at 2^31 milliseconds (just under 25 days). */
const MAX_TIMEOUT_MS = 24 * 86_400_000
const MAX_SIZE_BYTES = 1024 ** 4
/** How many errors of a chain of causes are shown. */
const MAX_CAUSES = 4
/** Only this much of an unknown name is compared with the known names. */
const MAX_NAME_LENGTH = 100
/** A shorter name is not taken for the beginning of a known name. */
const MIN_ABBREVIATION_LENGTH = 3

type Flags = NonNullable<ParseArgsConfig['options']>
type Parsed<Known extends Flags> = ReturnType<typeof parseArgs<{ options: Known; allowPositionals: true }>>

/** Parses the flags and positional arguments of a command. Throws a `UsageError` that points to `--help`. */
export function parseArguments<Known extends Flags>(args: string[], options: Known): Parsed<Known> {
  try {
    return parseArgs({ args, options, allowPositionals: true })
  } catch (error) {
    // Keep only the first sentence of the error from Node.js. The rest is advice that does not apply to this command.
    const [message = ''] = (error as Error).message.split(/\.\s/, 1)
    const isUnknownFlag = (error as NodeJS.ErrnoException).code === 'ERR_PARSE_ARGS_UNKNOWN_OPTION'
    const hint = isUnknownFlag ? hintForUnknownFlag(args, options) : ''
    throw new UsageError(`${message}; ${hint}see --help`)
  }
}

/**
 * Suggests a known flag for the first unknown flag in `args`. Returns an empty string if no known flag is near, and for
 * a short flag such as `-x`.
 */
function hintForUnknownFlag(args: string[], options: Flags): string {
  const known = Object.keys(options)
  const { tokens } = parseArgs({ args, options, strict: false, tokens: true })
  const unknown = tokens.filter((token) => token.kind === 'option').find(({ name }) => !known.includes(name))
  if (!unknown?.rawName.startsWith('--') || known.length === 0) return ''
  const nearest = nearestName(unknown.name, known)
  return nearest ? `the nearest is --${nearest}; ` : ''
}

/**
 * Returns the known name that a mistyped `name` was most likely meant to be, or `undefined` if none is near. A known
 * name is near if at most one letter in four differs, if it has the same letters in another order, or if it begins with
 * `name`. Letter case, hyphens and underscores are ignored.
 */
export function nearestName(name: string, known: string[]): string | undefined {
  const lettersOf = (text: string): string => text.slice(0, MAX_NAME_LENGTH).toLowerCase().replace(/[-_]/g, '')
  const sorted = (letters: string): string => [...letters].sort().join('')
  const typed = lettersOf(name)
  const isNear = (letters: string): boolean =>
    distance(typed, letters) <= typed.length / 4 ||
    sorted(typed) === sorted(letters) ||
    (typed.length >= MIN_ABBREVIATION_LENGTH && letters.startsWith(typed))
  const near = known.filter((candidate) => isNear(lettersOf(candidate)))
  return near.sort((a, b) => distance(typed, lettersOf(a)) - distance(typed, lettersOf(b)))[0]
}

/**
 * Decodes text as UTF-8, or as UTF-16 if its byte order mark says so. Windows tools write both encodings with a byte
 * order mark.
 */
export function decodeText(bytes: Buffer): string {
  const byteOrderMark = bytes.toString('hex', 0, 2)
  const encoding = { fffe: 'utf-16le', feff: 'utf-16be' }[byteOrderMark] ?? 'utf-8'
  return new TextDecoder(encoding).decode(bytes)
}

// Each `to…` function below parses the text of a setting, or throws a `UsageError`. The `name` parameter is the flag,
// variable or line that the text came from. The error's message begins with that name.

/** Parses a whole number from `min` to `max`, inclusive. */
export function toInteger(name: string, text: string, min: number, max: number): number {
  if (/^\d+$/.test(text) && Number(text) >= min && Number(text) <= max) return Number(text)
  throw new InvalidValue(`${name} must be a whole number from ${min} to ${max}`, text)
}

/** Parses a number of seconds, or a time with a unit such as `30d`, into whole milliseconds. */
export function toDurationMs(name: string, text: string): number {
  // parseDuration returns undefined for a zero with a unit, such as `0s`.
  if (/^0+[a-z]+$/i.test(text)) return 0
  const isSeconds = /^\d+(\.\d+)?$/.test(text)
  const durationMs = isSeconds ? Number(text) * 1000 : parseDuration(text)
  if (durationMs !== undefined && durationMs >= 0) return Math.ceil(durationMs)
  throw new InvalidValue(`${name} must be a number of seconds or a time such as 500ms or 30d`, text)
}

/** Parses a duration that will be passed to a timer. */
export function toTimeoutMs(name: string, text: string, minMs = 1): number {
  const durationMs = toDurationMs(name, text)
  if (durationMs >= minMs && durationMs <= MAX_TIMEOUT_MS) return durationMs
  throw new InvalidValue(`${name} must be from ${minMs}ms to 24d`, text)
}

/** Parses a size, which is in MiB if it has no unit. KB, MB and GB are powers of 1024, as they are for memory. */
export function toBytes(name: string, text: string): number {
  const [, amount, unit] = /^(\d+(?:\.\d+)?) ?(b|[kmg](?:i?b)?)?$/i.exec(text) ?? []
  const exponent = 'bkmg'.indexOf(unit?.charAt(0).toLowerCase() ?? 'm')
  const bytes = Math.floor(Number(amount) * 1024 ** exponent)
  if (Number.isNaN(bytes) || bytes > MAX_SIZE_BYTES) {
    throw new InvalidValue(`${name} must be a number of MiB or a size such as 512KiB or 2GiB, up to 1024GiB`, text)
  }
  return bytes
}

/** Returns the member of `choices` that `text` names, in any letter case. */
export function toChoice<Choice extends string>(name: string, text: string, choices: readonly Choice[]): Choice {
  const choice = choices.find((candidate) => candidate === text.toLowerCase())
  if (choice) return choice
  throw new InvalidValue(`${name} must be one of ${choices.join(', ')}`, text)
}

/**
 * Reports a mistake in the arguments or the settings. The command exits with code 2 for this error, and with code 1 for
 * other errors.
 */
export class UsageError extends Error {}

/** The error for an invalid value of a setting. Its message states the requirement and quotes the value. */
export class InvalidValue extends UsageError {
  /** The message without the value, such as `--port must be a whole number`. */
  readonly requirement: string

  constructor(requirement: string, text: string) {
    super(`${requirement}, not "${text}"`)
    this.requirement = requirement
  }
}

/**
 * The error for a mistake in one setting. The caller must begin `message` with where the setting came from: a flag, an
 * environment variable or a line of the configuration file.
 */
export class SettingError extends UsageError {
  /** The file and line of the setting, if it was given in the configuration file. */
  readonly place: string | undefined

  constructor(message: string, place: string | undefined) {
    super(message)
    this.place = place
  }
}

/** Returns the messages of `error` and of its causes, joined into one line. */
export function describeError(error: unknown): string {
  const causes: string[] = []
  for (let link = error; link instanceof Error && causes.length < MAX_CAUSES; link = link.cause) {
    causes.push(link.message || String((link as NodeJS.ErrnoException).code))
  }
  return escapeControls(causes.join(': ') || String(error))
}

/** Escapes control characters, so that text from outside can neither start a new line nor send terminal commands. */
export function escapeControls(text: string): string {
  return text.replace(/[\x00-\x1f\x7f-\x9f]/g, (control) => `\\x${control.charCodeAt(0).toString(16).padStart(2, '0')}`)
}

/** Returns `url` without its credentials and its query, either of which may hold a secret. */
export function displayUrl(url: string): string {
  if (!URL.canParse(url)) return url.replace(/\/\/.*@|\?.*/g, '')
  const { protocol, host, pathname } = new URL(url)
  return `${protocol}//${host}${pathname}`
}

export function formatBytes(bytes: number): string {
  return bytes < 1024 * 1024 ? `${bytes} bytes` : `${(bytes / 1024 / 1024).toFixed(1)} MiB`
}

/** Returns a count with its noun, such as `1 key` or `2 keys`. */
export function formatCount(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? '' : 's'}`
}

/** Prints a failure and sets the exit code to 1. The command then goes on with its other arguments. */
export function reportFailure(message: string): void {
  console.error(`serve-content: ${escapeControls(message)}`)
  process.exitCode = 1
}

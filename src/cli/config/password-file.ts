// Reads the users and bcrypt hashes of a `--password-file`, as `htpasswd -B` writes them.
//
// No message of this file may quote a hash or a whole line, because either could be a password in plain text.
import { readFileSync, statSync } from 'node:fs'
import { decodeRuleFile } from '../../site/site-files.ts'
import { escapeControls, UsageError } from '../arguments.ts'

/** The users of a password file, with their names in Unicode NFC. It is plain data, so that a worker can receive it. */
export type PasswordHashes = { user: string; hash: string; cost: number }[]

/** The size limit leaves room for about 200,000 users. */
const MAX_FILE_MIB = 16
const MAX_SHOWN_NAME_CHARS = 255
/** These are the costs that htpasswd can write. Each step doubles the time, and cost 17 takes about ten seconds. */
const MIN_COST = 4
const MAX_COST = 17

/** Matches the version, the cost, the salt and the digest. The last character of the salt and of the digest is padded. */
const BCRYPT_HASH = /^\$2[aby]\$(\d\d)\$[./A-Za-z\d]{21}[.Oeu][./A-Za-z\d]{30}[.CGKOSWaeimquy26]$/

/** Describes what a file may hold in place of a usable bcrypt hash. The first match counts. */
const REFUSED_HASHES: [pattern: RegExp, description: string][] = [
  [/^$/, 'no hash'],
  [/^\$2[aby]\$/, 'a damaged bcrypt hash'],
  [/^\$2x?\$/, 'a hash of an obsolete bcrypt version'],
  [/^\$apr1\$/, 'an apr1 (MD5) hash'],
  [/^\$1\$/, 'an MD5-crypt hash'],
  [/^\{S?SHA\}/i, 'a SHA-1 hash'],
  [/^\$5\$/, 'a SHA-crypt (SHA-256) hash'],
  [/^\$6\$/, 'a SHA-crypt (SHA-512) hash'],
  [/^\$argon2/, 'an Argon2 hash'],
  [/^\$g?y\$/, 'a yescrypt hash'],
  [/^\$[\w-]+\$.*\$/, 'a hash of an unknown kind'],
  [/^[./A-Za-z\d]{13}$/, 'a crypt (DES) hash or a password in plain text'],
]

/**
 * Returns the users of `file`, or throws a `UsageError` for the first line that cannot be used. A file without users is
 * valid, and admits nobody.
 */
export function readPasswordFile(file: string): PasswordHashes {
  const hashes: PasswordHashes = []
  const lineOfUser = new Map<string, number>()
  const lines = readText(file).split(/\r\n?|\n/)
  for (const [index, untrimmed] of lines.entries()) {
    const line = untrimmed.trim()
    if (line === '' || line.startsWith('#')) continue
    const refusal = (fault: string): UsageError => new UsageError(escapeControls(`${file}:${index + 1}: ${fault}`))
    // Apache and nginx both allow a comment in a third field.
    const [name, hash] = line.split(':', 2)
    if (!name || hash === undefined) {
      throw refusal(`this line is not USER:HASH; remove it, and add users with: htpasswd -B ${shellWord(file)} USER`)
    }
    const user = name.normalize()
    const shownName = name.slice(0, MAX_SHOWN_NAME_CHARS)
    const earlierLine = lineOfUser.get(user)
    if (earlierLine)
      throw refusal(`the user "${shownName}" is also on line ${earlierLine}; remove one of the two lines`)
    const cost = Number(BCRYPT_HASH.exec(hash)?.[1])
    const fault = faultOf(hash, cost)
    if (fault) {
      const command = `htpasswd -B -C 10 ${shellWord(file)} ${shellWord(shownName)}`
      throw refusal(`the user "${shownName}" has ${fault}; set the password again with: ${command}`)
    }
    lineOfUser.set(user, index + 1)
    hashes.push({ user, hash, cost })
  }
  return hashes
}

function readText(file: string): string {
  try {
    const stats = statSync(file)
    // A pipe is refused too, because it would be empty or would block when a reload reads it again.
    if (!stats.isFile()) throw new Error('it is not a regular file')
    if (stats.size > MAX_FILE_MIB * 1024 * 1024) throw new Error(`it is larger than ${MAX_FILE_MIB} MiB`)
    return decodeRuleFile(readFileSync(file))
  } catch (cause) {
    throw new UsageError(`cannot read the password file ${file}`, { cause })
  }
}

/** Says why `hash` cannot be used, or returns `undefined` if it can. `cost` is NaN unless the hash is bcrypt. */
function faultOf(hash: string, cost: number): string | undefined {
  if (cost >= MIN_COST && cost <= MAX_COST) return undefined
  if (!Number.isNaN(cost)) return `a bcrypt hash of cost ${cost}, but the cost must be from ${MIN_COST} to ${MAX_COST}`
  const [, description = 'a password in plain text'] = REFUSED_HASHES.find(([pattern]) => pattern.test(hash)) ?? []
  return `${description}, but only bcrypt ($2y$, $2b$ or $2a$) is accepted`
}

/** Quotes `text` for a POSIX shell where necessary, so that a suggested command is safe to paste. */
function shellWord(text: string): string {
  return /^[\p{L}\p{N}_./@+-]+$/u.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`
}

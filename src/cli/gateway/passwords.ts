// Puts a whole site behind the passwords of a `--password-file`, with HTTP Basic authentication.
import { isIPv6 } from 'node:net'
import type { onRequestHookHandler } from 'fastify'
import { Unauthorized } from '../../core/errors.ts'
import { onceResponseClosed } from '../../core/fastify/raw-response.ts'
import { basicChallenge, credentialsOf, markBehindPassword } from '../../site/passwords.ts'
import type { PasswordHashes } from '../config/password-file.ts'
import { type Login, PasswordChecks } from './password-checks.ts'

/** The checks of all sites. They are created on first use, so that a gateway without passwords does not pay for them. */
let processChecks: PasswordChecks | undefined

/**
 * Returns a hook that responds with 401 unless the request has the password of a user in `hashes`. The hook keeps every
 * response out of shared caches. `realm` may be any text.
 */
export function requirePassword(hashes: PasswordHashes, realm: string): onRequestHookHandler {
  processChecks ??= new PasswordChecks()
  const checks = processChecks
  const loginOf = loginReader(hashes)
  const challenge = basicChallenge(realm)
  return (request, reply, done) => {
    markBehindPassword(reply)
    const refuse = (): void => {
      reply.header('www-authenticate', challenge)
      done(new Unauthorized())
    }
    const login = loginOf(request.headers.authorization)
    if (!login) return refuse()
    const client = clientOf(request.ip)
    if (checks.isRemembered(client, login)) return done()
    const withdraw = checks.enqueue(client, login, (result) => {
      if (result instanceof Error) done(result)
      else if (result) done()
      else refuse()
    })
    onceResponseClosed(reply, withdraw)
  }
}

/**
 * Returns a function that turns an Authorization header into the login to check, or into `undefined` if there is
 * nothing to check.
 *
 * Every refusal takes as long as the file's highest cost, so that its time does not reveal which users exist. For that,
 * an unknown user is checked against a hash of all zeros, for which nobody can find a password.
 */
function loginReader(hashes: PasswordHashes): (authorization: string | undefined) => Login | undefined {
  const hashOfUser = new Map(hashes.map(({ user, hash }) => [user, hash]))
  const mismatchCost = hashes.reduce((highest, { cost }) => Math.max(highest, cost), 0)
  const unknownUserHash = `$2b$${String(mismatchCost).padStart(2, '0')}$${'.'.repeat(53)}`
  return (authorization) => {
    const [, name, password] = /^([^:]+):(.*)$/s.exec(credentialsOf(authorization) ?? '') ?? []
    if (name === undefined || password === undefined || hashes.length === 0) return undefined
    const user = name.normalize()
    // htpasswd hashes the bytes that it is given, and the client may encode the same accents in another way.
    const spellings = [...new Set([password, password.normalize('NFC'), password.normalize('NFD')])]
    return { user, spellings, hash: hashOfUser.get(user) ?? unknownUserHash, mismatchCost }
  }
}

/**
 * Names the client that an address belongs to. An IPv4 address is one client. So is an IPv6 network of 64
 * bits, because one machine can use every address in its network. `ip` is undefined if the connection has closed.
 */
function clientOf(ip: string | undefined = ''): string {
  // Some proxies add the client's port to X-Forwarded-For. A link-local address ends with its zone, such as `%eth0`.
  const address = ip.replace(/^\[(.*)\](:\d+)?$|^([\d.]+):\d+$/, '$1$3').replace(/%.*/, '')
  if (!isIPv6(address)) return address
  // The URL parser writes an address in its one canonical form, with at most one `::` for a run of zeros.
  const canonical = new URL(`http://[${address}]`).hostname.slice(1, -1)
  const isMappedIPv4 = canonical.startsWith('::ffff:')
  if (isMappedIPv4) return canonical
  const [head = [], tail = []] = canonical.split('::').map((groups) => groups.split(':').filter(Boolean))
  const zeros = new Array(8 - head.length - tail.length).fill('0')
  return [...head, ...zeros, ...tail].slice(0, 4).join(':')
}

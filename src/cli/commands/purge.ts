// The command `purge`, which tells every address of every gateway named to forget some keys.
import dns from 'node:dns/promises'
import { isIP } from 'node:net'
import { describeError, displayUrl, parseArguments, reportFailure, UsageError } from '../arguments.ts'
import { SERVER_FLAGS, variableName } from '../config/flags.ts'
import { toHost } from '../config/hosts.ts'
import { usageError } from '../help.ts'
import { type Batch, sendBatch, toBatches, UnreachableError } from './purge-client.ts'

/** The two addresses of `localhost`. A gateway usually listens on only one of them. */
const LOCALHOST_ADDRESSES = ['127.0.0.1', '::1']

interface Purge {
  batches: Batch[]
  token: string | undefined
}

/** What came of a purge at one address. A gateway whose name could not be resolved has no `address`. */
interface Outcome {
  address?: string
  purged?: number
  error?: unknown
}

/** Purges all addresses concurrently, and prints a line for each. The exit code is 1 if any was missed. */
export async function runPurge(args: string[]): Promise<void> {
  const { values, positionals: keys } = parseArguments(args, {
    gateway: { type: 'string', multiple: true },
    host: { type: 'string', multiple: true },
    prefix: { type: 'string', multiple: true },
  })
  const { gateway: gateways = [], host: hosts = [], prefix: prefixes = [] } = values
  if (gateways.length === 0 || keys.length + prefixes.length === 0) throw usageError('purge')
  // Someone who gives both probably means the keys under that prefix, and would lose all of the prefix instead.
  if (keys.length > 0 && prefixes.length > 0) throw new UsageError('purge takes keys or --prefix, but not both')
  if ([...keys, ...prefixes].includes('')) throw new UsageError('a key or prefix is empty; --prefix / purges all')
  // In `--gateway URL URL KEY`, the second URL would be purged as a key, and its gateway would be missed in silence.
  if (!args.includes('--') && keys.some((key) => /^https?:\/\//i.test(key))) {
    throw new UsageError('give each gateway its own --gateway, and name keys, not URLs; a key like a URL goes after --')
  }
  if (hosts.length > 1) throw new UsageError('purge takes one --host; without it, all sites are purged')
  const [host] = hosts.map(toSiteAddress)
  const urls = [...new Set(gateways.map(toPurgeUrl))].map((href) => new URL(href))
  const purge = { batches: toBatches(keys, prefixes, host), token: readToken() }

  const underWay = urls.map((url) => ({ url, outcomes: purgeGateway(url, purge) }))
  for (const { url, outcomes } of underWay) {
    for (const outcome of await outcomes) printOutcome(url, outcome)
  }
}

/**
 * Returns the URL of /purge for a value of `--gateway`. The value may have a path, for an admin port behind a proxy,
 * and it may end in /metrics, as the URL does that a gateway prints at its start.
 */
function toPurgeUrl(text: string): string {
  const url = /^https?:\/\//i.test(text) && URL.canParse(text) ? new URL(text) : undefined
  if (!url) {
    throw new UsageError(`--gateway must be a URL such as http://127.0.0.1:9090, not "${displayUrl(text)}"`)
  }
  if (url.username || url.password || url.search) {
    throw new UsageError(`--gateway takes no password or query; the token comes from ${variableName('purgeToken')}`)
  }
  return url.origin + url.pathname.replace(/(\/purge|\/metrics)?\/?$/, '/purge')
}

/** Parses `--host`, which is a host such as `example.org`, or one site of a host such as `example.org/media`. */
function toSiteAddress(text: string): string {
  // The sites without hosts are written `/media`, or `*/media` as in the banner.
  return /^\*?\//.test(text) ? text : text.replace(/^[^/]*/, (host) => toHost('--host', host))
}

/** Reads the token as the gateway does, so that one value of the variable suits both. */
function readToken(): string | undefined {
  const name = variableName('purgeToken')
  const text = process.env[name]?.trim()
  return text ? SERVER_FLAGS.Operating.purgeToken.read(name, text) : undefined
}

/** Purges every address of one gateway. Never rejects. */
async function purgeGateway(url: URL, purge: Purge): Promise<Outcome[]> {
  let addresses: string[]
  try {
    addresses = await resolveAddresses(url)
  } catch (error) {
    return [{ error }]
  }
  const outcomes = await Promise.all(addresses.map((address) => purgeAddress(url, address, purge)))
  // The two addresses of localhost are one machine, so it is enough that one of them has a listener.
  const local = outcomes.filter(({ address = '' }) => LOCALHOST_ADDRESSES.includes(address))
  const unused = local.filter(({ error }) => error instanceof UnreachableError)
  return unused.length < local.length ? outcomes.filter((outcome) => !unused.includes(outcome)) : outcomes
}

/** Returns all IPv4 and IPv6 addresses of the URL's host, as the system resolves it. */
async function resolveAddresses(url: URL): Promise<string[]> {
  const name = hostnameOf(url)
  if (isIP(name)) return [name]
  const found = await dns.lookup(name, { all: true }).catch((cause: NodeJS.ErrnoException) => {
    if (cause.code === 'ENOTFOUND') return []
    throw new Error('the name could not be looked up', { cause })
  })
  if (found.length === 0) throw new Error('there is no such name')
  return [...new Set(found.map(({ address }) => address))].sort()
}

/** Sends the batches in turn, and stops at the first that fails. Never rejects. */
async function purgeAddress(url: URL, address: string, { batches, token }: Purge): Promise<Outcome> {
  let purged: number | undefined
  try {
    for (const batch of batches) purged = (purged ?? 0) + (await sendBatch({ url, address, token }, batch))
    return { address, purged }
  } catch (error) {
    if (purged === undefined) return { address, error }
    return { address, error: new Error('only a part of the purge was done', { cause: error }) }
  }
}

function printOutcome(url: URL, { address, purged, error }: Outcome): void {
  const gateway = url.href.replace(/\/purge$/, '')
  const label = address && address !== hostnameOf(url) ? `${gateway} at ${address}` : gateway
  if (error) reportFailure(`missed ${label}: ${describeError(error)}`)
  else console.log(`${label}: purged ${purged}`)
}

/** Returns the host of `url` without its port, and without the brackets around an IPv6 address. */
function hostnameOf({ hostname }: URL): string {
  return hostname.replace(/^\[(.*)\]$/, '$1')
}

// Preloaded into the command by its tests. Names resolve only as the JSON in MOCK_NAMES says, so that no query reaches
// a name server: a name maps to its addresses, or to an error code. MOCK_SPEEDUP shortens timers of a minute or more.
import dns from 'node:dns/promises'
import { isIP } from 'node:net'

const names = JSON.parse(process.env.MOCK_NAMES ?? '{}')
dns.lookup = async (name) => {
  const found = names[name] ?? 'ENOTFOUND'
  if (typeof found === 'string') throw Object.assign(new Error(`getaddrinfo ${found} ${name}`), { code: found })
  return found.map((address) => ({ address, family: isIP(address) }))
}

const { setTimeout } = globalThis
const speedup = Number(process.env.MOCK_SPEEDUP ?? 1)
globalThis.setTimeout = (callback, delayMs, ...args) =>
  setTimeout(callback, delayMs >= 60_000 ? delayMs / speedup : delayMs, ...args)

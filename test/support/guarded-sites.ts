// Holds what the property tests of guards share: generated guards, files that can be recognized in any response, and the
// spellings of a URL. SEED and RUNS in the environment try other sites than the usual ones.
import assert from 'node:assert/strict'
import zlib from 'node:zlib'
import fc from 'fast-check'

/** The login that every generated `Basic-Auth` accepts. */
export const PAIR = 'ann:tulip'
const REFUSALS = ['401!', '403!', '404!', '410!', '451!', '503!', '200! Role=admin', '/a.txt 403! Country=fr']
const MAX_REDIRECTS = 6

/** Returns the parameters of fast-check for a property that usually has `numRuns` runs. */
export const runsOf = (numRuns) => ({
  seed: Number(process.env.SEED ?? 1),
  numRuns: Number(process.env.RUNS ?? numRuns),
  endOnFailure: true,
})

export const optional = (...values) => fc.constantFrom(undefined, ...values)

/** Generates guards for some of `keys`. A guard without a refusal is a password. */
export const guardsFor = (keys) =>
  fc.array(
    fc.record({
      key: fc.constantFrom(...keys),
      by: fc.constantFrom('key', 'key', 'clean URL', 'folder'),
      refusal: fc.oneof(fc.constant(undefined), fc.constantFrom(...REFUSALS)),
    }),
    { minLength: 1, maxLength: 4 },
  )

export const encode = (key) => key.split('/').map(encodeURIComponent).join('/')
export const folderOf = (key) => key.replace(/[^/]*$/, '')

/** Every file starts with a mark of its own. Copies are not compressed, so that the mark shows in them and in a ZIP. */
export const markOf = (key) => `<mark ${Buffer.from(key).toString('hex')}>`
export const copyOf = (key) => zlib.gzipSync(markOf(`${key}.gz`), { level: 0 })

/** Returns the keys of the files whose bytes a response holds. */
export function marksIn({ body, headers }) {
  const text = `${headers['content-encoding'] ? zlib.gunzipSync(body) : body}`
  return [...text.matchAll(/<mark ([\da-f]+)>/g)].map(([, hex]) => `${Buffer.from(hex, 'hex')}`)
}

/** The path by which a guard names its file or folder, in NFC as people type it, and the files that it covers. */
export function aimOf({ key, by }, { extensions, index }) {
  const name = key.normalize()
  const isSame = (other) => other.normalize().replace(/\.gz$/, '') === name
  const folder = folderOf(name)
  if (by === 'folder' && folder) return [`/${encode(folder)}*`, (other) => other.normalize().startsWith(folder)]
  if (by === 'clean URL' && index !== false && name.endsWith('index.html')) return [`/${encode(folder)}`, isSame]
  return [`/${encode(by === 'clean URL' && extensions ? name.replace(/\.html$/, '') : name)}`, isSame]
}

/** Returns `_headers` and `_redirects` with `guards`. The rules in `rewrites` follow the guards. */
export function ruleFilesOf(guards, options, rewrites, lineEnd = '\n') {
  const written = guards.map((guard) => [aimOf(guard, options)[0], guard.refusal])
  const refusals = written.flatMap(([from, refusal]) => (refusal ? `${from} ${refusal}` : []))
  const passwords = written.flatMap(([from, refusal]) => (refusal ? [] : [from, `  Basic-Auth: bob:rose ${PAIR}`]))
  return { _redirects: [...refusals, ...rewrites].join(lineEnd), _headers: passwords.join(lineEnd) }
}

/** Returns the URLs that might lead to `key`. Two of them need the rewrites of `/v1/*` and `/up/*`. */
export function spellingsOf(key) {
  const url = encode(key)
  return [
    ...[url, `${url}/`, `${url}.gz`, url.replace(/\.gz$/, ''), url.replace(/(\.html)?(\.gz)?$/, '')],
    ...[folderOf(url), folderOf(url).slice(0, -1), encode(key.normalize('NFC')), encode(key.normalize('NFD'))],
    ...[url.replace('/', '%2F'), url.replace('/', '//'), `/${url}`, `./${url}`, `d/%2e%2e/${url}`, url.toUpperCase()],
    ...[`v1/${url}`, `up/..%2F${url}`, `${folderOf(url)}?download=zip`],
  ]
}

/** Requests `target` through `ask`, follows the redirects, and returns the last response. */
export async function follow(ask, target, redirectsLeft = MAX_REDIRECTS) {
  const response = await ask(target)
  if (!response.headers.location) return response
  assert.ok(redirectsLeft > 0, `${target} redirects in a circle`)
  const { pathname, search } = new URL(response.headers.location, `http://here${target}`)
  return follow(ask, pathname + search, redirectsLeft - 1)
}

/** Runs `check` with a scope like that of a test, whose servers are closed as soon as it is over. */
export async function withScope(check) {
  const cleanUps = []
  try {
    await check({ after: (cleanUp) => cleanUps.unshift(cleanUp) })
  } finally {
    for (const cleanUp of cleanUps) await cleanUp()
  }
}

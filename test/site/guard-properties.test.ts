// Generates small sites with guards and random options, and holds every answer against a plain model of who may see what.
// SEED and RUNS in the environment try other sites than the usual ones.
import assert from 'node:assert/strict'
import { createHmac } from 'node:crypto'
import fs from 'node:fs'
import path from 'node:path'
import { it } from 'node:test'
import zlib from 'node:zlib'
import fc from 'fast-check'
import { signLink } from '../../src/index.ts'
import { zipStore } from '../../src/zip/index.ts'
import { MiB, noise, serve, tempDir } from '../support/app.ts'
import { mockBucket } from '../support/bucket.ts'
import { zip } from '../support/zip.ts'

const RUNS = { seed: Number(process.env.SEED ?? 1), numRuns: Number(process.env.RUNS ?? 12), endOnFailure: true }
const SECRET = 's'.repeat(32)
const PAIR = 'ann:tulip'
const KEYS = [
  ...['index.html', 'a.html', 'a.txt', '404.html', 'd/index.html', 'd/b.txt', 'd/404.html', 'd/e/c.html', '.hidden/h'],
  ...['cafe\u0301.txt', 'Q: x.txt', 'A:B/y.txt', "d/it's #1?%41.txt"],
  ...['K/k', '\u212a/k', 'jos\u00e9/j', 'jose\u0301/j'],
]
const REFUSALS = ['401!', '403!', '404!', '410!', '451!', '503!', '200! Role=admin', '/a.txt 403! Country=fr']

const optional = (...values) => fc.constantFrom(undefined, ...values)
const sites = fc.record({
  keys: fc.subarray(KEYS, { minLength: 13 }),
  copied: fc.subarray(KEYS),
  guards: fc.array(
    fc.record({
      key: fc.constantFrom(...KEYS),
      by: fc.constantFrom('key', 'key', 'clean URL', 'folder'),
      refusal: fc.oneof(fc.constant(undefined), fc.constantFrom(...REFUSALS)),
    }),
    { minLength: 1, maxLength: 4 },
  ),
  /** The file that rewrites, error rules and symbolic links lead to, as an index into the guards. */
  aim: fc.nat(3),
  lineEnd: fc.constantFrom('\n', '\r\n', '\r'),
  hasPassword: fc.boolean(),
  signed: fc.option(fc.constantFrom('', 'd/', 'K/', 'jos\u00e9/'), { freq: 2, nil: undefined }),
  isEarlierLink: fc.boolean(),
  options: fc.record({
    prefix: optional('/m'),
    extensions: optional('html'),
    index: optional(false),
    redirect: optional(true, false),
    relativeRedirect: optional(true),
    tidyPaths: optional(true),
    dotfiles: fc.constantFrom('allow', 'deny', 'ignore'),
    preCompressed: optional(true),
    compress: optional(true),
    fallback: optional('a.html'),
    notFound: optional('404.html'),
    query: optional(true),
    maxAge: optional('1h'),
    download: optional(true),
    sandbox: optional('always'),
    listFormat: optional('html'),
    headers: optional({ '/**': { 'Cache-Control': 'public, max-age=60' } }),
  }),
})

const encode = (key) => key.split('/').map(encodeURIComponent).join('/')
const folderOf = (key) => key.replace(/[^/]*$/, '')
/** Every file starts with a mark of its own. Copies are not compressed, so that the mark shows in them and in a ZIP. */
const markOf = (key) => `<mark ${Buffer.from(key).toString('hex')}>`
const marksIn = (text) => [...text.matchAll(/<mark ([\da-f]+)>/g)].map(([, hex]) => `${Buffer.from(hex, 'hex')}`)

/** The path by which a guard names its file or folder, in NFC as people type it, and the files that it covers. */
function aimOf({ key, by }, { extensions, index }) {
  const name = key.normalize()
  const isSame = (other) => other.normalize().replace(/\.gz$/, '') === name
  const folder = folderOf(name)
  if (by === 'folder' && folder) return [`/${encode(folder)}*`, (other) => other.normalize().startsWith(folder)]
  if (by === 'clean URL' && index !== false && name.endsWith('index.html')) return [`/${encode(folder)}`, isSame]
  return [`/${encode(by === 'clean URL' && extensions ? name.replace(/\.html$/, '') : name)}`, isSame]
}

function filesOf({ keys, copied, guards, aim, lineEnd, options }) {
  const target = `/${encode(guards[aim % guards.length].key)}`
  const written = guards.map((guard) => [aimOf(guard, options)[0], guard.refusal])
  const rules = [
    ...written.flatMap(([from, refusal]) => (refusal ? `${from} ${refusal}` : [])),
    ...[`/alias ${target} 200`, `/error ${target} 410`, '/v1/* /:splat 200', '/up/* /d/:splat 200'],
  ]
  const passwords = written.flatMap(([from, refusal]) => (refusal ? [] : [from, `  Basic-Auth: bob:rose ${PAIR}`]))
  return {
    ...Object.fromEntries(keys.map((key) => [key, markOf(key).padEnd(1100)])),
    ...Object.fromEntries(copied.map((key) => [`${key}.gz`, zlib.gzipSync(markOf(`${key}.gz`), { level: 0 })])),
    _redirects: rules.join(lineEnd),
    _headers: passwords.join(lineEnd),
  }
}

/** Each gives the plugin's option for `files`, and the symbolic links that it has added, each with its target. */
const SOURCES = {
  'a folder'(_, files, { guards, aim }) {
    const root = tempDir(files)
    const { key } = guards[aim % guards.length]
    fs.symlinkSync(key, path.join(root, 'link'))
    fs.symlinkSync('d', path.join(root, 'ln'))
    const inFolder = Object.keys(files).filter((each) => each.startsWith('d/'))
    return [{ root }, [...(files[key] ? [['link', key]] : []), ...inFolder.map((each) => [`ln${each.slice(1)}`, each])]]
  },
  // Names with a drive's colon are never served from an archive.
  'a ZIP'(_, files) {
    for (const key of Object.keys(files)) if (/^[a-z]:/i.test(key)) delete files[key]
    return [{ store: zipStore(zip(files)) }, []]
  },
  'a bucket': async (t, files) => [{ store: await mockBucket(t, files) }, []],
}

/** The model: the keys that this client may fetch, each with the file whose bytes it has. */
function visibleTo({ guards, hasPassword, signed = '', options }, files, links) {
  const closed = guards.filter(({ refusal }) => refusal || !hasPassword).map((guard) => aimOf(guard, options)[1])
  const own = Object.keys(files).flatMap((key) => (key.startsWith('_') ? [] : [[key, key]]))
  return [...own, ...links]
    .filter((names) => !closed.some((covers) => names.some(covers)))
    .filter(([key]) => key.startsWith(signed) && (options.dotfiles === 'allow' || !key.startsWith('.')))
}

function spellingsOf(key) {
  const url = encode(key)
  return [
    ...[url, `${url}/`, `${url}.gz`, url.replace(/\.gz$/, ''), url.replace(/(\.html)?(\.gz)?$/, '')],
    ...[folderOf(url), folderOf(url).slice(0, -1), encode(key.normalize('NFC')), encode(key.normalize('NFD'))],
    ...[url.replace('/', '%2F'), url.replace('/', '//'), `/${url}`, `./${url}`, `d/%2e%2e/${url}`, url.toUpperCase()],
    ...[`v1/${url}`, `up/..%2F${url}`, `${folderOf(url)}?download=zip`],
  ]
}

/** The segment that signs `folder`, as this release writes it or as earlier ones did. */
function tokenFor(folder, isEarlierLink) {
  if (!isEarlierLink) return signLink(SECRET, folder, { expiresIn: 600_000 }).split('/').at(-2)
  const expiry = (Date.now() + 600_000).toString(36)
  return `_s.${expiry}.${createHmac('sha256', SECRET).update(`${expiry} ${folder}`).digest('hex').slice(0, 32)}`
}

/** A client that follows redirects, and puts its signature where the signed folder would have it. */
function clientOf(ask, { hasPassword, signed, isEarlierLink, options: { prefix = '' } }) {
  const credentials = hasPassword ? { authorization: `Basic ${btoa(PAIR)}` } : {}
  const token = signed === undefined ? undefined : tokenFor(`${prefix}/${signed}`, isEarlierLink)
  async function follow(target, headers, left = 6) {
    const response = await ask(target, { ...headers, ...credentials })
    assert.ok(left > 0 && response.status < 500, `${target} gives ${response.status} ${response.text}`)
    assert.ok(!JSON.stringify([response.headers, response.text]).includes('tulip'), `${target} shows the password`)
    if (!response.headers.location) return response
    const { pathname, search } = new URL(response.headers.location, `http://here${target}`)
    return follow(pathname + search, headers, left - 1)
  }
  return (url, headers) => {
    const segments = url.split('/')
    if (token) segments.splice(signed ? 1 : 0, 0, token)
    return follow(`${prefix}/${segments.join('/')}`, headers)
  }
}

async function assertNothingLeaks(get, keys, visible) {
  const allowed = new Set(visible.map(([, file]) => file))
  const hidden = keys.filter((key) => !visible.some(([each]) => each === key))
  const urls = new Set(['alias', 'error', 'absent', 'd/absent', '_headers', ...hidden.flatMap(spellingsOf)])
  for (const [index, url] of [...urls].entries()) {
    const { body, headers } = await get(url, { accept: 'text/html', 'accept-encoding': index % 2 ? 'gzip' : '' })
    const text = `${headers['content-encoding'] ? zlib.gunzipSync(body) : body}`
    const leaked = marksIn(text).filter((file) => !allowed.has(file))
    assert.deepEqual(leaked, [], `/${url} yields guarded bytes`)
  }
}

async function assertNothingIsLost(get, keys, visible, { signed = '', guards, hasPassword, options }) {
  for (const [key, file] of visible) assert.deepEqual(marksIn((await get(encode(key))).text), [file], `/${key}`)
  for (const folder of new Set(keys.map(folderOf).filter((each) => each.startsWith(signed)))) {
    const below = visible.filter(([key]) => key.startsWith(folder))
    const packed = await get(`${encode(folder)}?download=zip`)
    if (packed.type === 'application/zip') {
      assert.deepEqual(marksIn(packed.text).sort(), below.map(([, file]) => file).sort(), `the ZIP of /${folder}`)
    } else if (below.length > 0) {
      // Only a guard on the folder's own URL may keep a client from the ZIP of files that it can fetch.
      const own = `/${encode(folder.replace(/^ln\//, 'd/'))}`
      assert.ok(
        guards.some((guard) => aimOf(guard, options)[0] === own && (guard.refusal || !hasPassword)),
        own,
      )
    }
    const listed = await get(encode(folder), { accept: 'application/json' })
    if (listed.status !== 200 || listed.type !== 'application/json') continue
    const names = below.map(([key]) => key.slice(folder.length)).filter((name) => !name.includes('/'))
    assert.deepEqual(listed.json.files.sort(), names.sort(), `the listing of /${folder}`)
  }
}

/** Runs `check` with a scope like that of a test, whose servers are closed as soon as it is over. */
async function withScope(check) {
  const cleanUps = []
  try {
    await check({ after: (cleanUp) => cleanUps.unshift(cleanUp) })
  } finally {
    for (const cleanUp of cleanUps) await cleanUp()
  }
}

for (const [index, [name, create]] of Object.entries(SOURCES).entries()) {
  it(`over ${name}, no URL yields guarded bytes, and listings and ZIPs hold exactly what can be fetched`, async () => {
    const property = fc.asyncProperty(sites, (generated) =>
      withScope(async (t) => {
        const files = filesOf(generated)
        const keys = Object.keys(files)
        // A link for a name that is missing may lead to its NFD form, so only folders that exist are signed.
        const site = {
          ...generated,
          signed: keys.some((key) => key.startsWith(generated.signed)) ? generated.signed : undefined,
        }
        const [source, links] = await create(t, files, site)
        const linkSecret = site.signed === undefined ? undefined : SECRET
        const options = { ...site.options, ...source, linkSecret, siteFiles: true, list: true, zipFolders: true }
        const { ask, logs } = await serve(t, options)
        const get = clientOf(ask, site)
        const visible = visibleTo(site, files, links)
        const all = [...Object.keys(files), ...links.map(([key]) => key)]
        await assertNothingLeaks(get, all, visible)
        await assertNothingIsLost(get, all, visible, site)
        assert.ok(!JSON.stringify(logs).includes('tulip'), 'the log shows the password')
      }),
    )
    await fc.assert(property, { ...RUNS, seed: 3 * RUNS.seed + index })
  })
}

it('no rule file ends the process, or fails a request', async (t) => {
  const words = (...pool) => fc.array(fc.constantFrom(...pool), { maxLength: 5 })
  const odd = [
    'é',
    '日',
    '\0',
    '\ud800',
    '%',
    '%00',
    '\\',
    '"',
    '#',
    '?',
    '..',
    '!',
    ':',
    '*',
    ':x',
    ':splat',
    '/',
    ' ',
  ]
  const text = words(...odd, 'large', 'a', '//', '=').map((parts) => parts.join(''))
  const paths = fc.oneof(
    fc.constantFrom('/*', '/:x', '*', '/large'),
    text.map((rest) => `/${rest}`),
  )
  const names = fc.constantFrom(
    ...['Keep-Alive', 'Trailer', 'TE', 'Upgrade', 'HTTP2-Settings', 'Proxy-Connection', 'Content-Disposition', 'Host'],
    ...[
      'Content-Type',
      'Cache-Control',
      'Expires',
      'Vary',
      'Set-Cookie',
      'Location',
      'Date',
      '__proto__',
      'X-é',
      '! Vary',
    ],
  )
  const headerLines = fc.oneof(
    paths,
    fc.tuple(names, text).map(([name, value]) => `  ${name}: a${value}`),
  )
  const statuses = fc.constantFrom('', '200', '200!', '302!', '404', '403!', '999', 'Role=a', 'x=:x')
  const ruleLines = fc.tuple(paths, fc.oneof(paths, text), statuses).map((fields) => fields.join(' '))
  const root = tempDir({ a: 'a', large: noise(2 * MiB) })
  const options = { root, siteFiles: true, compress: true, list: true }
  const servers = [await serve(t, options), await serve(t, options, { http2: true })]
  const lines = (line, maxLength) => fc.array(line, { maxLength }).map((all) => all.join('\n'))
  const property = fc.asyncProperty(lines(headerLines, 12), lines(ruleLines, 3), async (headers, redirects) => {
    fs.writeFileSync(`${root}/_headers`, `/*\n${headers}`)
    fs.writeFileSync(`${root}/_redirects`, redirects)
    for (const { ask } of servers) {
      for (const target of ['/a', '/large', '/%E6%97%A5%22?x=%00']) {
        const { status, complete } = await ask(target)
        assert.ok(status < 500 && complete, `${target} gives ${status}`)
      }
    }
  })
  await fc.assert(property, { ...RUNS, numRuns: 5 * RUNS.numRuns })
})

// Generates small sites with guards and random options, and holds every answer against a plain model of who may see what.
// SEED and RUNS in the environment try other sites than the usual ones.
import assert from 'node:assert/strict'
import { createHmac } from 'node:crypto'
import fs from 'node:fs'
import path from 'node:path'
import { it } from 'node:test'
import fc from 'fast-check'
import { directoryStore, signLink } from '../../src/index.ts'
import { zipStore } from '../../src/zip/index.ts'
import { MiB, noise, serve, tempDir } from '../support/app.ts'
import { mockBucket } from '../support/bucket.ts'
import {
  aimOf,
  copyOf,
  encode,
  folderOf,
  follow,
  guardsFor,
  markOf,
  marksIn,
  optional,
  PAIR,
  ruleFilesOf,
  runsOf,
  spellingsOf,
  withScope,
} from '../support/guarded-sites.ts'
import { zip } from '../support/zip.ts'

const RUNS = runsOf(12)
const SECRET = 's'.repeat(32)
const KEYS = [
  ...['index.html', 'a.html', 'a.txt', '404.html', 'd/index.html', 'd/b.txt', 'd/404.html', 'd/e/c.html', '.hidden/h'],
  ...['cafe\u0301.txt', 'Q: x.txt', 'A:B/y.txt', "d/it's #1?%41.txt"],
  ...['K/k', '\u212a/k', 'jos\u00e9/j', 'jose\u0301/j'],
]

const sites = fc.record({
  keys: fc.subarray(KEYS, { minLength: 13 }),
  copied: fc.subarray(KEYS),
  guards: guardsFor(KEYS),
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

function rewritesOf({ guards, aim }) {
  const target = `/${encode(guards[aim % guards.length].key)}`
  return [`/alias ${target} 200`, `/error ${target} 410`, '/v1/* /:splat 200', '/up/* /d/:splat 200']
}

function filesOf(site) {
  return {
    ...Object.fromEntries(site.keys.map((key) => [key, markOf(key).padEnd(1100)])),
    ...Object.fromEntries(site.copied.map((key) => [`${key}.gz`, copyOf(key)])),
    ...ruleFilesOf(site.guards, site.options, rewritesOf(site), site.lineEnd),
  }
}

/**
 * Deals the files and the guards out to a folder and a bucket, so that a guard often lies in another store than its
 * file. A precompressed copy stays with its original.
 */
async function storeListOf(t, files, site) {
  const [inFolder, inBucket] = [0, 1].map((turn) => {
    const isDealt = (index) => (index + site.aim) % 2 === turn
    const dealt = Object.entries(files).filter(([key]) => isDealt(KEYS.indexOf(key.replace(/\.gz$/, ''))))
    const guards = site.guards.filter((_, index) => isDealt(index))
    return { ...Object.fromEntries(dealt), ...ruleFilesOf(guards, site.options, rewritesOf(site), site.lineEnd) }
  })
  const [{ root }, links] = SOURCES['a folder'](t, inFolder, site)
  const stores = [directoryStore(root), await mockBucket(t, inBucket)]
  return [{ store: site.aim < 2 ? stores : stores.reverse() }, links]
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
  'a list of stores': storeListOf,
}

/** The model: the keys that this client may fetch, each with the file whose bytes it has. */
function visibleTo({ guards, hasPassword, signed = '', options }, files, links) {
  const closed = guards.filter(({ refusal }) => refusal || !hasPassword).map((guard) => aimOf(guard, options)[1])
  const own = Object.keys(files).flatMap((key) => (key.startsWith('_') ? [] : [[key, key]]))
  return [...own, ...links]
    .filter((names) => !closed.some((covers) => names.some(covers)))
    .filter(([key]) => key.startsWith(signed) && (options.dotfiles === 'allow' || !key.startsWith('.')))
}

/** The segment that signs `folder`, as this release writes it or as earlier ones did. */
function tokenFor(folder, isEarlierLink) {
  if (!isEarlierLink) return signLink(SECRET, folder, { expiresIn: 600_000 }).split('/').at(-2)
  const expiry = (Date.now() + 600_000).toString(36)
  return `_s.${expiry}.${createHmac('sha256', SECRET).update(`${expiry} ${folder}`).digest('hex').slice(0, 32)}`
}

/**
 * A client that follows redirects, and puts its signature where the signed folder would have it. It takes a 5xx for a
 * fault, unless a store is down.
 */
function clientOf(ask, { hasPassword, signed, isEarlierLink, options: { prefix = '' } }, isStoreDown = false) {
  const credentials = hasPassword ? { authorization: `Basic ${btoa(PAIR)}` } : {}
  const token = signed === undefined ? undefined : tokenFor(`${prefix}/${signed}`, isEarlierLink)
  async function askOnce(target, headers) {
    const response = await ask(target, { ...headers, ...credentials })
    assert.ok(isStoreDown || response.status < 500, `${target} gives ${response.status} ${response.text}`)
    assert.ok(!JSON.stringify([response.headers, response.text]).includes('tulip'), `${target} shows the password`)
    return response
  }
  return (url, headers) => {
    const segments = url.split('/')
    if (token) segments.splice(signed ? 1 : 0, 0, token)
    return follow((target) => askOnce(target, headers), `${prefix}/${segments.join('/')}`)
  }
}

async function assertNothingLeaks(get, keys, visible) {
  const allowed = new Set(visible.map(([, file]) => file))
  const hidden = keys.filter((key) => !visible.some(([each]) => each === key))
  const urls = new Set(['alias', 'error', 'absent', 'd/absent', '_headers', ...hidden.flatMap(spellingsOf)])
  for (const [index, url] of [...urls].entries()) {
    const response = await get(url, { accept: 'text/html', 'accept-encoding': index % 2 ? 'gzip' : '' })
    const leaked = marksIn(response).filter((file) => !allowed.has(file))
    assert.deepEqual(leaked, [], `/${url} yields guarded bytes`)
  }
}

async function assertNothingIsLost(get, keys, visible, { signed = '', guards, hasPassword, options }) {
  for (const [key, file] of visible) assert.deepEqual(marksIn(await get(encode(key))), [file], `/${key}`)
  for (const folder of new Set(keys.map(folderOf).filter((each) => each.startsWith(signed)))) {
    const below = visible.filter(([key]) => key.startsWith(folder))
    const packed = await get(`${encode(folder)}?download=zip`)
    if (packed.type === 'application/zip') {
      assert.deepEqual(marksIn(packed).sort(), below.map(([, file]) => file).sort(), `the ZIP of /${folder}`)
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
    const runs = create === storeListOf ? runsOf(3) : RUNS
    await fc.assert(property, { ...runs, seed: 3 * RUNS.seed + index })
  })
}

it('a store of a list that is down closes the site until its guards are known, and then they stand', async () => {
  const property = fc.asyncProperty(sites, fc.nat(1), (generated, failing) =>
    withScope(async (t) => {
      const site = { ...generated, signed: undefined }
      const files = filesOf(site)
      const [{ store: stores }, links] = await storeListOf(t, files, site)
      const startSite = async () => {
        const outage = { isDown: false }
        const { open } = stores[failing]
        const unreliable = {
          ...stores[failing],
          open: (...request) => (outage.isDown ? Promise.reject(new Error('down')) : open(...request)),
        }
        const { ask } = await serve(t, { ...site.options, store: stores.with(failing, unreliable), siteFiles: true })
        return { outage, get: clientOf(ask, site, true) }
      }
      const [cold, warm] = [await startSite(), await startSite()]
      const all = [...Object.keys(files), ...links.map(([key]) => key)]

      cold.outage.isDown = true
      for (const key of all.filter((each) => !each.startsWith('.'))) {
        assert.equal((await cold.get(encode(key))).status, 500, `/${key} while the guards are unknown`)
      }

      await warm.get('absent')
      warm.outage.isDown = true
      await assertNothingLeaks(warm.get, all, visibleTo(site, files, links))
      assert.equal((await warm.get('absent', { accept: 'text/html' })).status, 500, 'a miss while a store is down')
    }),
  )
  await fc.assert(property, runsOf(3))
})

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

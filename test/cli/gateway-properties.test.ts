// Generates gateways with nested sites, passwords and lists of sources, and holds every answer against a plain model of
// who may see what. SEED and RUNS in the environment try other gateways than the usual ones.
import assert from 'node:assert/strict'
import { it } from 'node:test'
import fc from 'fast-check'
import { signLink } from '../../src/index.ts'
import { ask } from '../support/client.ts'
import {
  HOSTS,
  LINK_SECRET,
  LINKS,
  PASSWORDS,
  plansOver,
  REWRITTEN,
  setUp,
  VOLUMES,
} from '../support/generated-gateway.ts'
import { aimOf, encode, follow, marksIn, runsOf, spellingsOf, withScope } from '../support/guarded-sites.ts'
import { unpack } from '../support/zip.ts'

/** A request for a hidden key uses one in so many of its spellings. The choice moves on from key to key. */
const SPELLING_STRIDE = 6

/** Returns whether `key` is `path` or lies under it. Everything lies under the empty path. */
const isUnder = (key, path) => path === '' || `${key}/`.normalize().startsWith(path.normalize().replace(/\/?$/, '/'))
const prefixOf = ({ mount }) => (mount ? `/${encode(mount)}/` : '/')
const isShut = (site, { holds }) => site.lock !== undefined && site !== holds
const sitesOn = ({ sites }, host) => sites.filter(({ hosts }) => hosts.includes(host))

/** The model of routing: the site with the longest prefix, however the path is spelled. */
function ownerOf(plan, host, target) {
  const segments = decodeURIComponent(target.split('?')[0]).split(/[/\\]/)
  const path = segments.filter((segment) => segment !== '' && segment !== '.').join('/')
  const candidates = sitesOn(plan, host).filter(({ mount }) => isUnder(path, mount))
  return candidates.toSorted((a, b) => b.mount.length - a.mount.length)[0]
}

/** Returns where `key` leads in `www/` of a volume that is a folder. */
const realKeyOf = (key) => key.replace(/^[^/]+/, (first) => LINKS[first] ?? first)

/** Returns all that the sources of `site` hold, in the order in which they are tried. A link has its target's mark. */
function entriesOf(plan, site) {
  return site.volumes.flatMap((volume) => {
    const { kind, files, passwordFiles } = plan.volumes[volume]
    const own = [...files, ...passwordFiles]
      .filter((file) => file.startsWith(site.folder))
      .map((file) => file.slice(site.folder.length))
      .map((key) => ({ key, realKey: key, volume, mark: `${volume}/${site.folder}${key}` }))
    const links = kind === 'a folder' && site.index === 0 ? Object.entries(LINKS) : []
    const linked = links.flatMap(([name, target]) =>
      own
        .filter(({ key }) => isUnder(key, target))
        .map((entry) => ({ ...entry, key: entry.key.replace(target, name) })),
    )
    return [...own, ...linked]
  })
}

/** The model of nesting: whether `site` leaves out a file or folder on `host`, whoever asks. */
function leftOutBy(plan, site, host) {
  const inside = (path) => (path.startsWith(site.folder) && path !== site.folder ? path.slice(site.folder.length) : [])
  const nested = sitesOn(plan, host).filter((other) => other !== site && isUnder(other.mount, site.mount))
  const closed = plan.sites.filter(
    ({ lock, hosts, volumes }) =>
      lock && hosts.some((each) => site.hosts.includes(each)) && volumes.some((each) => site.volumes.includes(each)),
  )
  const paths = [
    ...nested.map(({ mount }) => mount.slice(site.mount.length).replace(/^\//, '')),
    ...closed.flatMap(({ folder }) => inside(folder)),
    ...site.volumes.flatMap((volume) => plan.volumes[volume].passwordFiles).flatMap(inside),
  ]
  const hasLinks = site.index === 0 && plan.volumes.some(({ kind }) => kind === 'a folder')
  const resolve = (key) => (hasLinks ? realKeyOf(key) : key)
  return (key) => paths.some((path) => isUnder(resolve(key), resolve(path)))
}

/** The model of access: the entries that `visitor` may fetch from `site`. A visitor `holds` the key to one site. */
function visibleTo(plan, site, { host, holds }) {
  if (isShut(site, { holds })) return []
  const isLeftOut = leftOutBy(plan, site, host)
  const guards = site.index === 0 ? plan.guards.filter(({ refusal }) => refusal || holds !== site) : []
  const isGuarded = (key) => guards.some((guard) => aimOf(guard, plan.cleanUrls)[1](key))
  return entriesOf(plan, site).filter(({ key, realKey }) => !isLeftOut(key) && ![key, realKey].some(isGuarded))
}

/** Returns the entries that answer for their keys, since no earlier source has the same key. */
const firstOfEach = (entries) => entries.filter((entry) => entries.find(({ key }) => key === entry.key) === entry)

function assertPrivate({ headers }, where) {
  const cacheControl = headers['cache-control'] ?? ''
  assert.match(cacheControl, /private|no-store/, `${where} may be kept by a shared cache`)
  assert.doesNotMatch(cacheControl, /public|s-maxage/, where)
  assert.equal(headers['cdn-cache-control'], undefined, where)
}

/**
 * Returns a function that requests a URL of a site for `visitor`, and follows redirects. It holds every response on the
 * way to what must always be true.
 */
function clientOf(plan, port, visitor, { isSourceDown = false } = {}) {
  const { host, holds } = visitor
  const marksFor = (someone) =>
    new Set(sitesOn(plan, host).flatMap((site) => visibleTo(plan, site, someone).map(({ mark }) => mark)))
  const [allowed, open] = [marksFor(visitor), marksFor({ host })]
  const hasLink = holds?.lock === 'link'
  const login = holds && !hasLink ? { authorization: `Basic ${btoa(`ann:${PASSWORDS[holds.index]}`)}` } : {}
  const token = hasLink && signLink(LINK_SECRET, `/${holds.mount}/`, { expiresIn: 600_000 }).split('/').at(-2)

  async function askOnce(target, headers) {
    const response = await ask(port, target, { ...headers, ...login, host })
    const where = `${host}${target}, with ${holds ? `the key to /${holds.mount}` : 'no key'},`
    const marks = marksIn(response)
    assert.deepEqual(
      marks.filter((mark) => !allowed.has(mark)),
      [],
      `${where} yields secret bytes`,
    )
    assert.ok(!response.text.includes('tulip'), `${where} shows _headers`)
    assert.ok(isSourceDown || response.status < 500, `${where} gives ${response.status} ${response.text}`)
    const owner = ownerOf(plan, host, target)
    if (owner.lock === 'password' && owner !== holds)
      assert.equal(response.status, 401, `${where} asks for no password`)
    const isSecret = !hasLink && marks.some((mark) => !open.has(mark))
    if (owner.lock === 'password' || isSecret) assertPrivate(response, where)
    return response
  }
  return (site, url, headers, { redirects = true } = {}) => {
    const signature = token && site === holds ? `${token}/` : ''
    const target = prefixOf(site) + signature + url
    return redirects ? follow((next) => askOnce(next, headers), target) : askOnce(target, headers)
  }
}

/** Adds the spellings that a lenient origin reads as `key`, and those that might slip past the choice of a site. */
function allSpellingsOf(key) {
  const url = encode(key)
  const escaped = url.replace(/^[a-z]/i, (letter) => `%${Buffer.from(letter).toString('hex')}`)
  const endings = ['.', '%20', ';x'].map((ending) => url.replace(/\/|$/, `${ending}$&`))
  return [...spellingsOf(key), ...endings, escaped, url.replace('/', '%5C'), `pub/../${url}`, `pub/..;/${url}`]
}

/** Asks `site` for what `visitor` may not see, in every way. The client notices a leak. */
async function assertNothingLeaks(plan, get, site, visitor, turn) {
  const visible = visibleTo(plan, site, visitor).map(({ key }) => key)
  const hidden = firstOfEach(entriesOf(plan, site))
    .map(({ key }) => key)
    .filter((key) => !visible.includes(key) && !key.endsWith('.gz'))
  // A lock does not look at the key, so one key is enough to try it.
  const urls = (isShut(site, visitor) ? hidden.slice(0, 1) : hidden).flatMap((key, index) => [
    encode(key),
    ...allSpellingsOf(key).filter((_, spelling) => (spelling + index + turn) % SPELLING_STRIDE === 0),
    ...(site.index === 0 && REWRITTEN.includes(key) ? [`alias/${key}`, `error/${key}`] : []),
  ])
  const sibling = site.index === 0 ? 'apart/own.txt' : 'vault/coin.txt'
  const escapes = isShut(site, visitor) ? [] : ['../', '..%2F', '..%5C', '..;/'].map((up) => up + sibling)
  const others = site.index === 0 ? ['notes.txt', 'vault/absent', 'to-staff/absent', '_headers'] : []
  for (const [index, url] of [...new Set(['absent', ...escapes, ...others, ...urls])].entries()) {
    await get(site, url, { accept: 'text/html', 'accept-encoding': index % 2 ? 'gzip' : '' })
  }
}

/** Checks that a listing and a ZIP of `folder` have the files in `served`, and name nothing that is left out. */
async function assertFolderIsExact(get, site, folder, served, isLeftOut) {
  const where = `${prefixOf(site)}${folder}`
  const below = served.filter(({ key }) => key.startsWith(folder))
  const packed = await get(site, `${encode(folder)}?download=zip`)
  assert.deepEqual(marksIn(packed).sort(), below.map(({ mark }) => mark).sort(), `the ZIP of ${where}`)
  const names = Object.keys(await unpack(packed.body))
  const files = below.map(({ key }) => key.slice(folder.length)).filter((name) => !name.includes('/'))
  if (!files.includes('index.html')) {
    const { json } = await get(site, encode(folder), { accept: 'application/json' })
    assert.deepEqual(json.files.sort(), files.sort(), `the listing of ${where}`)
    names.push(...json.dirs)
  }
  assert.deepEqual(
    names.filter((name) => isLeftOut(folder + name)),
    [],
    `${where} names what it must leave out`,
  )
}

/** Asks `site` for all that `visitor` may see, at its plain URL, and checks that no name shows of what is left out. */
async function assertNothingIsLost(plan, get, site, visitor) {
  const served = firstOfEach(visibleTo(plan, site, visitor))
  for (const { key, mark } of served.filter((entry) => !entry.key.endsWith('.gz'))) {
    const response = await get(site, encode(key))
    assert.deepEqual([response.status, ...marksIn(response)], [200, mark], prefixOf(site) + key)
  }
  const isLeftOut = leftOutBy(plan, site, visitor.host)
  // These folders can hold what another site or a guard takes away.
  const folders = ['', 'pub/', 'staff/'].filter((folder) => served.some(({ key }) => key.startsWith(folder)))
  for (const folder of site.canList ? folders : []) await assertFolderIsExact(get, site, folder, served, isLeftOut)
  for (const name of site.index === 0 ? ['vault', 'to-vault', 'to-staff'].filter(isLeftOut) : []) {
    const { status } = await get(site, name, {}, { redirects: false })
    assert.equal(status, 404, `/${name} shows that it exists`)
  }
}

/** Returns the visitors of a gateway. Those with a key come first, so that the caches hold secrets for the others. */
function visitorsOf({ sites, guards }) {
  const keyed = sites.filter(({ lock, index }) => lock || (index === 0 && guards.some(({ refusal }) => !refusal)))
  return [...keyed.map((holds) => ({ host: holds.hosts.at(-1), holds })), ...HOSTS.map((host) => ({ host }))]
}

async function visit(plan, port, visitor, turn) {
  const get = clientOf(plan, port, visitor)
  for (const site of sitesOn(plan, visitor.host)) {
    // The visitors without a key try the open sites.
    if (visitor.holds && visitor.holds !== site && !site.lock) continue
    if (!isShut(site, visitor)) await assertNothingIsLost(plan, get, site, visitor)
    await assertNothingLeaks(plan, get, site, visitor, turn)
  }
}

for (const [index, kind] of Object.keys(VOLUMES).entries()) {
  it(`over ${kind}, nested sites give each visitor all that it may see, and nothing else`, async () => {
    const property = fc.asyncProperty(plansOver(kind), (plan) =>
      withScope(async (t) => {
        const port = await (await setUp(t, plan)).start()
        for (const [turn, visitor] of visitorsOf(plan).entries()) await visit(plan, port, visitor, turn)
      }),
    )
    const runs = runsOf(3)
    await fc.assert(property, { ...runs, seed: 4 * runs.seed + index })
  })
}

/** Checks what the top site answers while the volume `down` is. `knowsGuards` says whether it has read its rule files. */
async function assertFailsClosed(plan, get, visitor, down, knowsGuards) {
  const [top] = plan.sites
  const entries = firstOfEach(visibleTo(plan, top, visitor)).filter(({ volume }) => volume !== down)
  for (const { key, mark } of entries) {
    const response = await get(top, encode(key))
    if (knowsGuards) assert.deepEqual([response.status, ...marksIn(response)], [200, mark], `/${key}`)
    else assert.ok(response.status >= 500, `/${key} gives ${response.status} while the guards are unknown`)
  }
  for (const url of ['absent', ...(top.canList ? ['', '?download=zip'] : [])]) {
    const { status } = await get(top, url, { accept: 'text/html' })
    assert.ok(status >= 500, `/${url} gives ${status} while a source is down`)
  }
}

it('while a source of a list is down, the others serve only what its guards allow, and a miss is no 404', async () => {
  // A gateway does not start without its password files, so their volume stays up.
  const canGoDown = ({ kind, passwordFiles }) => kind !== 'a bucket' && passwordFiles.length === 0
  const outages = fc
    .record({
      plan: fc.oneof(...Object.keys(VOLUMES).map(plansOver)),
      down: fc.nat(1),
      isDownAtStart: fc.boolean(),
    })
    .filter(({ plan, down }) => plan.volumes.length > 1 && canGoDown(plan.volumes[down]))
  const property = fc.asyncProperty(outages, ({ plan, down, isDownAtStart }) =>
    withScope(async (t) => {
      const { volumes, start } = await setUp(t, plan)
      const [top] = plan.sites
      const visitor = { host: HOSTS[0], holds: top.lock && top }
      if (isDownAtStart) volumes[down].setDown(true)
      const get = clientOf(plan, await start(), visitor, { isSourceDown: true })
      if (!isDownAtStart) {
        await get(top, 'first')
        volumes[down].setDown(true)
      }
      await assertFailsClosed(plan, get, visitor, down, !isDownAtStart || plan.guards.length === 0)
      await assertNothingLeaks(plan, get, top, visitor, 0)
      volumes[down].setDown(false)
      await assertNothingLeaks(plan, get, top, visitor, 1)
    }),
  )
  await fc.assert(property, runsOf(5))
})

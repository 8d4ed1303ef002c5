// Generates gateways whose sites are nested in each other, and starts them in this process.
//
// The content lies on one or two volumes. A volume is a folder, a ZIP file, a part of a bucket or an HTTP origin. A site
// serves the same folder of each of its volumes, as a list of sources. The top site serves the folder `www/`.
import fs from 'node:fs'
import path from 'node:path'
import bcrypt from 'bcryptjs'
import fc from 'fast-check'
import { readConfig } from '../../src/cli/config/config.ts'
import { LocalGateway } from '../../src/cli/gateway/gateway.ts'
import { tempDir } from './app.ts'
import { mockBucket } from './bucket.ts'
import { copyOf, encode, guardsFor, markOf, optional, ruleFilesOf } from './guarded-sites.ts'
import { answer, startOrigin } from './origin.ts'
import { zip } from './zip.ts'

// The gateway reads the environment, which must neither steer it nor send it to somebody's real bucket.
for (const name of Object.keys(process.env)) {
  if (/^(AWS_|SERVE_CONTENT_|NODE_USE_ENV_PROXY$)/.test(name)) delete process.env[name]
}
process.env.AWS_EC2_METADATA_DISABLED = 'true'

export const HOSTS = ['a.test', 'b.test']
export const LINK_SECRET = 's'.repeat(32)
/** The password of the user `ann` for each site. The first is also the one that `Basic-Auth` accepts. */
export const PASSWORDS = ['tulip', 'aster', 'daisy', 'lilac']
/** The symbolic links in `www/` of a volume that is a folder, each with its target. */
export const LINKS = {
  'to-plan': 'staff/plan.txt',
  'to-memo': 'pub/memo.txt',
  'to-passwords': 'passwords-1',
  'to-staff': 'staff',
  'to-vault': 'vault',
  'notes.txt.gz': 'staff/in/deep.txt.gz',
  team: 'crew',
}
/** The keys that may be missing from a volume. `staff.html` and `staffer/` only look as if they were under `/staff`. */
const KEYS = [
  ...['a.html', 'staff.html', 'staffer/x.txt', 'pub/memo.txt', 'drafts/d.html'],
  ...['staff/index.html', 'staff/plan.txt', 'vault/404.html', 'vault/gold.txt'],
]
const FILES = [...KEYS.map((key) => `www/${key}`), 'apart/plan.txt']
/** Every volume has these, so that each folder that can be a source exists. One name is decomposed, as on macOS. */
const CONSTANT_FILES = [
  ...['www/staff/in/deep.txt', 'www/vault/coin.txt', 'www/pub/Jose\u0301 M/j.txt'],
  ...['www/staff/in/deep.txt.gz', 'apart/own.txt'],
]
/** Only a folder has this file, which is under the prefix `/team` by a symbolic link. */
const LINKED_FILE = 'www/crew/c.txt'
/** Each prefix of a nested site, with the folder that the site usually serves. */
const FOLDER_AT = {
  staff: 'www/staff/',
  'staff/in': 'www/staff/in/',
  'pub/Jos\u00e9 M': 'www/pub/Jose\u0301 M/',
  team: 'apart/',
}
const PAGES = ['a.html', 'staff/index.html', 'staff/plan.txt', 'vault/404.html', 'to-plan', 'passwords-1']

const siteSettings = fc.record({
  'clean-urls': optional(true),
  precompressed: optional(true, true),
  fallback: optional(...PAGES),
  'not-found': optional('404.html', ...PAGES),
  'max-age': optional('1h'),
  'cache-ttl': optional('1h', '1h'),
  header: optional(['Cache-Control: public, s-maxage=60', 'CDN-Cache-Control: max-age=60']),
})

const nestedSites = fc.record({
  mount: fc.constantFrom('staff', ...Object.keys(FOLDER_AT)),
  /** The folder that the site serves. Without one, it is the usual folder for its prefix. */
  folder: optional(undefined, 'www/vault/', 'www/vault/', 'www/vault/', 'apart/'),
  volumes: fc.constantFrom([0], [1], [0, 1], [1, 0]),
  hosts: fc.constantFrom(HOSTS, [HOSTS[0]], [HOSTS[1]]),
  lock: optional('password', 'password', 'link'),
  /** Whether the configuration names a local source and the password file through a symbolic link. */
  isAliased: fc.constantFrom(true, true, false),
  /** Whether the site's list of sources begins with an empty folder that lies in no volume. */
  startsEmpty: fc.boolean(),
  settings: siteSettings,
})

/** Generates the plan of a gateway whose first volume is of the given kind. */
export const plansOver = (kind) =>
  fc
    .record({
      secondKind: optional(...Object.keys(VOLUMES)),
      /** For each of `FILES`, the volumes that have it. */
      holders: fc.tuple(...FILES.map(() => fc.constantFrom([0], [1], [0, 1]))),
      copied: fc.subarray(FILES),
      guards: guardsFor(['a.html', 'pub/memo.txt', 'drafts/d.html']),
      hasSiteFiles: fc.constantFrom(true, true, false),
      top: fc.record({ lock: optional(undefined, undefined, 'password'), settings: siteSettings }),
      nested: fc.uniqueArray(nestedSites, { minLength: 1, maxLength: 3, selector: ({ mount }) => mount }),
      /** Where the password files lie, if a volume is a folder. */
      passwordFolder: fc.constantFrom('www/', 'www/', 'www/staff/', ''),
      isTopLast: fc.boolean(),
    })
    .map((generated) => planOf(generated, [kind, generated.secondKind].filter(Boolean)))

function planOf({ top, nested, holders, guards, hasSiteFiles, copied, passwordFolder, isTopLast }, kinds) {
  const existing = (volumes) => (kinds.length > 1 ? volumes : [0])
  const sites = [{ ...top, mount: '', folder: 'www/', volumes: [0, 1], hosts: HOSTS }, ...nested].map(
    (site, index) => ({
      ...site,
      index,
      folder: site.folder ?? FOLDER_AT[site.mount],
      volumes: existing(site.volumes),
      canList: existing(site.volumes).every((volume) => kinds[volume] !== 'an HTTP origin'),
      passwordFile: site.lock === 'password' ? `${passwordFolder}passwords-${index}` : undefined,
    }),
  )
  const volumes = kinds.map((kind, volume) => {
    const held = FILES.filter((_, index) => existing(holders[index]).includes(volume))
    const copies = held.filter((file) => copied.includes(file)).map((file) => `${file}.gz`)
    const passwordFiles = volume === kinds.indexOf('a folder') ? sites.flatMap((site) => site.passwordFile ?? []) : []
    const linked = kind === 'a folder' ? [LINKED_FILE] : []
    return { kind, files: [...CONSTANT_FILES, ...linked, ...held, ...copies], passwordFiles }
  })
  const dealt = guards.map((guard, index) => ({ ...guard, volume: index % kinds.length }))
  return {
    sites,
    volumes,
    /** The guards of the top site. They are dealt out to its sources, wherever their files are. */
    guards: hasSiteFiles ? dealt : [],
    cleanUrls: { extensions: top.settings['clean-urls'] },
    isTopLast,
  }
}

/** The keys for which the top site's `_redirects` has the rewrite `/alias/KEY` and the error rule `/error/KEY`. */
export const REWRITTEN = [...KEYS, ...Object.keys(LINKS), 'passwords-1']
const REWRITES = [
  ...REWRITTEN.flatMap((key) => [`/alias/${key} /${key} 200`, `/error/${key} /${key} 410`]),
  ...['/v1/* /:splat 200', '/up/* /pub/:splat 200'],
]

/** Returns the bytes of a volume's files. The mark of each is the number of the volume, a slash and its path. */
function contentOf({ volumes, guards, cleanUrls }, volume) {
  const bytesOf = (name) => (name.endsWith('.gz') ? copyOf(name.slice(0, -'.gz'.length)) : markOf(name))
  const files = volumes[volume].files.map((file) => [file, bytesOf(`${volume}/${file}`)])
  const ownGuards = guards.filter((guard) => guard.volume === volume)
  const ruleFiles = guards.length > 0 ? Object.entries(ruleFilesOf(ownGuards, cleanUrls, REWRITES)) : []
  return Object.fromEntries([...files, ...ruleFiles.map(([name, text]) => [`www/${name}`, text])])
}

/**
 * Returns the name that a lenient server makes of a path. It ignores letter case and Unicode form, takes a backslash
 * for a slash, drops parameters, dots and spaces from the end of a segment, and resolves dot segments.
 */
function looseNameOf(name) {
  const segments = name.split(/[/\\]/).map((segment) => segment.replace(/;.*/, '').replace(/(?<=[^. ])[. ]+$/, ''))
  return path.posix
    .join('/', ...segments)
    .toLowerCase()
    .normalize()
}

/** Describes a volume at a local path. It goes down by being renamed, as if it had been unmounted. */
function localVolume(location) {
  const alias = path.join(tempDir(), path.basename(location))
  fs.symlinkSync(location, alias)
  return {
    pathOf: (name, isAliased) => path.join(isAliased ? alias : location, name),
    setDown: (isDown) => (isDown ? fs.renameSync(location, `${location}~`) : fs.renameSync(`${location}~`, location)),
  }
}

/** Each sets up a volume with `files`. `pathOf` gives the source for one of its folders. */
export const VOLUMES = {
  'a folder'(_, files) {
    const root = path.join(tempDir(), 'volume')
    fs.renameSync(tempDir(files), root)
    for (const [name, target] of Object.entries(LINKS)) fs.symlinkSync(target, path.join(root, 'www', name))
    return localVolume(root)
  },
  'a ZIP'(_, files) {
    return localVolume(path.join(tempDir({ 'volume.zip': zip(files) }), 'volume.zip'))
  },
  // All buckets of a site have one endpoint, so these volumes share the mock, and cannot go down singly.
  'a bucket'(_, files, objects, volume) {
    for (const [name, bytes] of Object.entries(files)) objects[`${volume}/${name}`] = bytes
    return { pathOf: (name) => `s3://bucket/${volume}/${name}` }
  },
  async 'an HTTP origin'(t, files) {
    const byName = new Map(Object.entries(files).map(([name, bytes]) => [looseNameOf(name), bytes]))
    const state = { isDown: false }
    const { url } = await startOrigin(t, (request, response) => {
      const name = looseNameOf(decodeURIComponent(request.url))
      const bytes = byName.get(name) ?? byName.get(`${name}.html`) ?? byName.get(`${name}/index.html`)
      if (state.isDown) response.writeHead(503).end()
      else if (bytes === undefined) response.writeHead(404).end()
      else answer(request, response, bytes, { 'cache-control': 'public, max-age=60' })
    })
    return { pathOf: (name) => `${url}/${encode(name)}`, setDown: (isDown) => Object.assign(state, { isDown }) }
  },
}

/** Writes the password file of `site`, into a volume if the plan has it there, and returns its path. */
function writePasswordFile(plan, volumes, { passwordFile, index, isAliased }) {
  const volume = plan.volumes.findIndex(({ passwordFiles }) => passwordFiles.includes(passwordFile))
  const file = volumes[volume]?.pathOf(passwordFile, isAliased) ?? path.join(tempDir(), 'passwords')
  fs.writeFileSync(file, `# ${markOf(`${volume}/${passwordFile}`)}\nann:${bcrypt.hashSync(PASSWORDS[index], 4)}\n`)
  return file
}

/** Sets up the volumes of `plan` and its configuration file. `start` starts the gateway, and resolves to its port. */
export async function setUp(t, plan) {
  const objects = {}
  const [endpoint] = /http:\/\/127\.0\.0\.1:\d+/.exec((await mockBucket(t, objects)).id)
  const volumes = []
  for (const [volume, { kind }] of plan.volumes.entries()) {
    volumes.push(await VOLUMES[kind](t, contentOf(plan, volume), objects, volume))
  }
  const sites = plan.sites.map((site) => ({
    ...site.settings,
    hosts: site.hosts,
    prefix: site.mount ? `/${site.mount}` : undefined,
    source: [
      ...(site.startsEmpty ? [tempDir()] : []),
      ...site.volumes.map((volume) => volumes[volume].pathOf(site.folder, site.isAliased)),
    ],
    list: site.canList,
    'zip-folders': site.canList,
    'site-files': site.index === 0 && plan.guards.length > 0,
    'password-file': site.passwordFile && writePasswordFile(plan, volumes, site),
    'link-secret': site.lock === 'link' ? LINK_SECRET : undefined,
  }))
  const settings = { port: 0, host: '127.0.0.1', 'log-level': 'silent', 'origin-retries': 0, 's3-endpoint': endpoint }
  // JSON is YAML too.
  const yaml = JSON.stringify({ ...settings, sites: plan.isTopLast ? sites.reverse() : sites })
  const file = path.join(tempDir({ 'gateway.yaml': yaml }), 'gateway.yaml')
  async function start() {
    const gateway = await LocalGateway.create(await readConfig(['--config', file]))
    await gateway.start()
    t.after(() => gateway.stop())
    return gateway.port
  }
  return { volumes, start }
}

// Opens the source of a site.

import { statSync } from 'node:fs'
import { join, sep } from 'node:path'
import { pathToFileURL } from 'node:url'
import { blobStore, type CachedStore, directoryStore, type Store } from '../../index.ts'
import { inspectSiteFiles } from '../../site/site-files.ts'
import { MARKER } from '../../stores/blob/layout.ts'
import type { IpfsStoreOptions } from '../../stores/ipfs/index.ts'
import { InvalidOption } from '../../util/errors.ts'
import { displayUrl, UsageError } from '../arguments.ts'
import { type Config, type SiteConfig, usesInstanceRole } from '../config/config.ts'
import type { SourceKind } from '../config/flags.ts'
import { log } from '../observe/logs.ts'
import { archiveRootWarnings, hasObject, localArchiveOf, type RemoteArchive, remoteArchiveOf } from './archive.ts'
import type { SharedCache } from './cache.ts'
import { openBucket, openHttp, originOptions } from './origin.ts'
import { type LocalSource, MissingSource, watchedStore } from './outage.ts'

const SCHEME = /^([a-z][a-z\d]+):\/\//i

export interface OpenSource {
  store: Store
  /** For the line that says what is being served. */
  description: string
  kind: SourceKind
  cache?: CachedStore
  /** An HTTP origin says by its own redirect that a name is a folder. */
  knowsFolders?: boolean
  /** For a ZIP file: the store of its members, which `--check` goes through. */
  archive?: Store
  /** What the operator should know, of all that opening the source has shown. */
  warnings?: string[]
}

/** With `mayBeMissing`, a local source that is not there begins with an outage, and is opened when it appears. */
export async function openSource(
  site: SiteConfig,
  config: Config,
  shared: SharedCache,
  mayBeMissing: boolean,
): Promise<OpenSource> {
  const scheme = SCHEME.exec(site.source)?.[1]?.toLowerCase()
  if (scheme) return openRemote(site, config, shared, scheme)
  const open = (): Promise<OpenSource & LocalSource> => openLocal(site, config)
  const first = await open().catch((error) =>
    mayBeMissing && error instanceof MissingSource ? error : Promise.reject(error),
  )
  const store = watchedStore(first, {
    open,
    // The plugin finds the links and the rule files of a folder by this, also if the folder comes only later.
    id: first.kind === 'folder' ? pathToFileURL(site.source).href : undefined,
    inlineReads: !config.threadPool,
    onOutage: (reason) =>
      log(config, 'error', `the source is unavailable, so its requests get 503: ${reason}`, { site: site.name }),
    onRecovery: () => log(config, 'info', `the source ${site.source} is back`, { site: site.name }),
  })
  if (first instanceof MissingSource) return { store, kind: first.kind, description: site.source }
  const ofGuards = site.siteFiles ? [] : await ignoredGuardWarnings(first.store)
  return { ...first, store, warnings: [...(first.warnings ?? []), ...ofGuards] }
}

/** For a site without `--site-files`, where one forgotten flag would publish both the passwords and what they guard. */
export async function ignoredGuardWarnings(store: Store): Promise<string[]> {
  const found = await inspectSiteFiles(store).catch(() => undefined)
  if (!found?.hasGuards) return []
  return ['_headers or _redirects has guards, but without --site or --site-files they are ignored and served as files']
}

async function openLocal(site: SiteConfig, config: Config): Promise<OpenSource & LocalSource> {
  const { source } = site
  const archive = localArchiveOf(source)
  if (archive) return openLocalArchive(site, config, archive)
  const stats = statSync(source, { throwIfNoEntry: false })
  // A folder may have such a name too.
  if (stats?.isDirectory() || !/\.car$/i.test(source)) return openFolder(site, config)
  if (!stats) throw new MissingSource(`there is no file ${source}`, 'car')
  const store = await openIpfs({ car: source, cacheSize: localCacheSize(config) })
  return { store, description: source, kind: 'car', landmark: source }
}

async function openLocalArchive(
  site: SiteConfig,
  config: Config,
  { file, root }: { file: string; root: string },
): Promise<OpenSource & LocalSource> {
  if (!statSync(file, { throwIfNoEntry: false })) throw new MissingSource(`there is no file ${file}`, 'zip')
  const { zipStore } = await import('../../zip/index.ts')
  const limits = { cacheSize: localCacheSize(config), inlineReads: !config.threadPool }
  const store = zipStore(file, { ...limits, root, encoding: site.zipEncoding })
  // Reading the directory now reports a damaged archive before any client asks.
  await store.browse('')
  const warnings = await archiveRootWarnings(store, site, site.source)
  return { store, description: site.source, kind: 'zip', landmark: file, archive: store, warnings }
}

async function openRemote(site: SiteConfig, config: Config, shared: SharedCache, scheme: string): Promise<OpenSource> {
  const kind = scheme === 'https' ? 'http' : scheme
  if (kind !== 'http' && kind !== 's3' && kind !== 'ipfs') {
    throw new UsageError(`a URL must be http://, https://, s3:// or ipfs://, not ${scheme}://`)
  }
  const openers = { http: openHttp, s3: openBucket, ipfs: openGateways }
  const open = (source: string): Promise<Store> => openers[kind]({ ...site, source }, usesInstanceRole(config))
  const archive = kind === 'ipfs' ? undefined : await findRemoteArchive(site.source, kind, open)
  if (kind === 'http' && !archive && (site.list || site.zipFolders)) {
    const flag = site.list ? '--list' : '--zip-folders'
    throw new UsageError(`${flag} cannot be used with an HTTP origin, which has no folders to list`)
  }
  const remote = await open(archive?.base ?? site.source)
  const cache = shared.for(remote, site, config)
  const store = cache ?? remote
  const description = kind === 'http' ? displayUrl(site.source) : site.source
  if (!archive) return { store, description, kind, cache, knowsFolders: kind === 'http' }
  const { key, root } = archive
  const { zipStore } = await import('../../zip/index.ts')
  const members = zipStore((context) => store.open(key, context), { root, encoding: site.zipEncoding })
  const close = async (): Promise<void> => members.close().finally(() => store.close?.())
  // The cache holds the archive and not its members, so the purge of any key has to drop the archive.
  const archiveCache: CachedStore | undefined = cache && { ...cache, purge: (_, options) => cache.purge(key, options) }
  return { store: { ...members, close }, description, kind, cache: archiveCache, archive: members }
}

/** In `…/site.zip/dist`, the name that ends in `.zip` may also be a folder, and only the origin can tell. */
async function findRemoteArchive(
  source: string,
  kind: 'http' | 's3',
  open: (source: string) => Promise<Store>,
): Promise<RemoteArchive | undefined> {
  const archive = remoteArchiveOf(source, kind)
  if (!archive?.root) return archive
  const origin = await open(archive.base)
  return (await hasObject(origin, archive.key).finally(() => origin.close?.())) ? archive : undefined
}

/** The sites on this machine share what the settings allow. */
function localCacheSize({ cacheSize, sites }: Config): number | undefined {
  return cacheSize && Math.floor(cacheSize / sites.filter(({ source }) => !SCHEME.test(source)).length)
}

/** A blob store is told from a folder by its marker. */
function openFolder({ source, followLinks }: SiteConfig, config: Config): OpenSource & LocalSource {
  const limits = { cacheSize: localCacheSize(config), inlineReads: !config.threadPool }
  const stats = statSync(source, { throwIfNoEntry: false })
  if (!stats) throw new MissingSource(`there is no folder ${source}`, 'folder')
  if (!stats.isDirectory()) throw new Error(`${source} is not a folder`)
  try {
    return {
      store: blobStore(source, { ...limits, create: false }),
      description: `the blob store ${source}`,
      kind: 'blobs',
      // A volume that is unmounted takes the marker along, and leaves the folder.
      landmark: join(source, MARKER),
    }
  } catch (error) {
    if ((error as { code?: string }).code !== 'FST_CONTENT_NOT_A_STORE') throw error
    return {
      store: directoryStore(source, { ...limits, allowOutsideLinks: followLinks }),
      description: source,
      kind: 'folder',
      // With the dot, the path is found only in a folder that the process may enter.
      landmark: `${source}${sep}.`,
    }
  }
}

/** The empty file, which lies in its own CID and so needs no block. */
const PROBE = 'ipfs/bafkqaaa'

async function openGateways(site: SiteConfig): Promise<Store> {
  const { source, ipfsGateway: gateways } = site
  if (gateways.length === 0) throw new UsageError('ipfs:// needs --ipfs-gateway URL; there is no default gateway')
  const wrong = gateways.find((url) => !/^https?:\/\//i.test(url) || !URL.canParse(url))
  if (wrong) throw new UsageError(`--ipfs-gateway must be an http:// or https:// URL, not ${displayUrl(wrong)}`)

  const root = source.slice('ipfs://'.length).replace(/\/$/, '') || undefined
  try {
    return await openIpfs({ ...(await originOptions(site)), gateways, root })
  } catch (error) {
    const isBadRoot = error instanceof InvalidOption && error.option === 'root'
    if (!isBadRoot) throw error
    throw new UsageError(`ipfs:// takes a CID or nothing, and "${root}" is no CID`)
  }
}

/** Opens a key at once, so that a bad root or CAR is reported now, and no client waits for the index. */
async function openIpfs(options: IpfsStoreOptions): Promise<Store> {
  const { ipfsStore } = await import('../../stores/ipfs/index.ts')
  const store = ipfsStore(options)
  await store.open(PROBE)
  return store
}

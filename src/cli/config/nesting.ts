// Works out which paths a site has to leave out because they belong to another site on the same host. Routing alone
// is not enough, since the site above could still reach those files by a link, a rewrite, a listing or a ZIP.
import { realpathSync } from 'node:fs'
import { isAbsolute, join, parse, relative, resolve, sep } from 'node:path'
import { unescape as percentDecode } from 'node:querystring'
import { displayUrl } from '../arguments.ts'
import { guardOf, type SiteConfig, schemeOf, sourcesOf } from './config.ts'
import { hostFinder } from './hosts.ts'
import { isUnder, mountOf, neighboursOf } from './routing.ts'

/** How long the private paths are reused. They change without a reload when a symbolic link gets a new target. */
const PRIVATE_PATHS_TTL_MS = 1000

/**
 * Returns a function that gives the paths which `site` must not serve under a Host header, relative to the site. Returns
 * `undefined` if there can be none.
 */
export function excludedPathsFinder(
  site: SiteConfig,
  sites: SiteConfig[],
): ((host: string | undefined) => readonly string[]) | undefined {
  const mount = mountOf(site)
  const nested = neighboursOf(site, sites).filter((other) => isUnder(mountOf(other), mount))
  const privateLocations = privateLocationsOf(site, sites)
  if (nested.length + privateLocations.length === 0) return undefined
  const pathsBeside = (others: SiteConfig[]): string[] => {
    const nestedSites = others.filter((other) => nested.includes(other))
    const nestedPaths = nestedSites.map((other) => mountOf(other).slice(mount.length + 1))
    const privatePaths = sourcesOf(site).flatMap(({ source }) =>
      privateLocations.flatMap((inner) => keysInside(source, inner)),
    )
    return [...new Set([...nestedPaths, ...privatePaths])]
  }
  // A nested site may have only some of this site's hosts, so each host gets its own list.
  const findSites = hostFinder(sites)
  const pathsByGroup = new Map<SiteConfig[], { paths: string[]; expiresAt: number }>()
  return (host) => {
    const group = findSites(host)
    const known = pathsByGroup.get(group)
    if (known && performance.now() < known.expiresAt) return known.paths
    const paths = pathsBeside(group)
    pathsByGroup.set(group, { paths, expiresAt: performance.now() + PRIVATE_PATHS_TTL_MS })
    return paths
  }
}

/**
 * Returns what `site` must not give away if it lies inside one of the site's sources: the password files, and the
 * sources of the neighbours that need a password or a signed link. These are left out on every host, and whatever
 * prefix the neighbour has.
 */
function privateLocationsOf(site: SiteConfig, sites: SiteConfig[]): string[] {
  const closedSites = neighboursOf(site, sites).filter(guardOf)
  const closedSources = closedSites.flatMap(sourcesOf).map(({ source }) => source)
  return [...new Set([...closedSources, ...sites.flatMap(({ passwordFile }) => passwordFile ?? [])])]
}

/**
 * Returns a warning for each closed site whose source an open site on another host serves as a part of its own. That
 * can be meant, as for an internal host, but a forgotten `hosts` line looks the same.
 */
export function openSourceWarnings(sites: SiteConfig[]): string[] {
  const openSites = sites.filter((site) => !guardOf(site))
  return sites.filter(guardOf).flatMap((closed) => {
    const holdsClosed = (open: SiteConfig): boolean =>
      sourcesOf(open).some((outer) =>
        sourcesOf(closed).some((inner) => keysInside(outer.source, inner.source).length > 0),
      )
    const neighbours = neighboursOf(closed, sites)
    const leaking = openSites.filter((open) => !neighbours.includes(open) && holdsClosed(open))
    return leaking.map(
      ({ name }) =>
        `the site ${closed.name} needs ${guardOf(closed)}, but the site ${name} has other hosts and serves the same files to anyone`,
    )
  })
}

/**
 * Returns the keys that `inner` has in the source `outer`, or none if it does not lie inside. Local paths are compared
 * both as written and with their symbolic links resolved, so there can be two keys.
 */
function keysInside(outer: string, inner: string): string[] {
  if (schemeOf(outer) || schemeOf(inner)) {
    const [base, url] = [locationOf(outer), locationOf(inner)]
    if (url === base || !isUnder(url, base)) return []
    const key = url.slice(base.length + 1)
    return [/^s3:/i.test(outer) ? key : percentDecode(key)]
  }
  const paths = [relative(outer, inner), relative(realPathOf(outer), realPathOf(inner))]
  const inside = paths.filter((path) => path !== '' && path.split(sep)[0] !== '..' && !isAbsolute(path))
  return inside.map((path) => path.replaceAll(sep, '/'))
}

/** Returns a source's URL without its credentials, query and trailing slash. An s3:// source is taken literally. */
function locationOf(source: string): string {
  return (/^https?:/i.test(source) ? displayUrl(source) : source).replace(/\/+$/, '')
}

/** Resolves the symbolic links in as much of `path` as exists on disk. The rest may be a folder inside a ZIP file. */
function realPathOf(path: string): string {
  try {
    return realpathSync.native(path)
  } catch {
    const { dir, base } = parse(resolve(path))
    return base ? join(realPathOf(dir), base) : dir
  }
}

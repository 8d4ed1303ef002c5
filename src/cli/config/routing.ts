// Decides which site a request belongs to. The host picks a group of sites, and the longest prefix picks one of them.
import { unescape as percentDecode } from 'node:querystring'
import { pathOf } from '../../core/http/url.ts'
import { UsageError } from '../arguments.ts'
import { hostFinder } from './hosts.ts'

/** The settings of a site that say which requests it gets. */
export interface SiteAddress {
  hosts: string[]
  prefix: string | undefined
}

/** Stands in for the host of the sites that list none. It also completes the sentence "an earlier site also has …". */
const NO_HOSTS = 'no hosts'
/** Matches the characters and segments that make a prefix a pattern, or give it more than one spelling. */
const NOT_A_PLAIN_PREFIX = /[:%\\]|\/\/|\/\.\.?(\/|$)/
/** Matches what a URL needs in order to have another spelling: an escape, a backslash, `//`, `/.` or non-ASCII text. */
const MAY_BE_RESPELLED = /[%\\\x80-\uffff]|\/[/.]/

/** Returns a site's prefix with a leading slash and no trailing slash, or '' for a site at the root of its host. */
export function mountOf({ prefix = '' }: Pick<SiteAddress, 'prefix'>): string {
  return `/${prefix}`.replace(/^\/+/, '/').replace(/\/+$/, '').normalize()
}

/** Returns whether `path` is `mount` itself or lies under it. `/media/a` lies under `/media`, but `/mediator` does not. */
export function isUnder(path: string, mount: string): boolean {
  return path.startsWith(mount) && (path.length === mount.length || path[mount.length] === '/')
}

/**
 * Returns a function that finds the site for a request's host and URL. If the URL is under none of the host's prefixes,
 * the function returns the host's first site, whose plugins may have routes outside its prefix.
 */
export function siteFinder<Site extends SiteAddress>(
  sites: Site[],
): (host: string | undefined, url: string) => Site | undefined {
  const findSites = hostFinder(sites.map((site) => ({ site, hosts: site.hosts, mount: mountOf(site) })))
  return (host, url) => {
    const candidates = findSites(host)
    if (candidates.length <= 1) return candidates[0]?.site
    const path = plainPathOf(url)
    let longest: (typeof candidates)[number] | undefined
    for (const candidate of candidates) {
      const isLonger = !longest || candidate.mount.length > longest.mount.length
      if (isLonger && isUnder(path, candidate.mount)) longest = candidate
    }
    return (longest ?? candidates[0])?.site
  }
}

/**
 * Returns the path of a request URL in the form of a prefix: decoded, composed (NFC), and without empty or `.`
 * segments. A `..` segment stays, because it can be part of a key in a bucket.
 */
function plainPathOf(url: string): string {
  const path = pathOf(url)
  if (!MAY_BE_RESPELLED.test(path)) return path
  const decoded = percentDecode(path.replace(/^[a-z]+:\/\/[^/]*/i, '')).normalize()
  const segments = decoded.split(/[/\\]/).filter((segment) => segment !== '' && segment !== '.')
  return `/${segments.join('/')}`
}

function hostsOf({ hosts }: SiteAddress): string[] {
  return hosts.length > 0 ? hosts : [NO_HOSTS]
}

/** Returns the first host that both sites have. Two sites without hosts have `NO_HOSTS` in common. */
function sharedHostOf(a: SiteAddress, b: SiteAddress): string | undefined {
  return hostsOf(a).find((host) => hostsOf(b).includes(host))
}

/** Returns the other sites that have a host in common with `site`. */
export function neighboursOf<Site extends SiteAddress>(site: Site, sites: Site[]): Site[] {
  return sites.filter((other) => other !== site && sharedHostOf(site, other))
}

/**
 * Returns the name of a site in logs, metrics and purges. It is the site's first host, or `default`. A site that shares
 * a host has its prefix appended. A gateway's only site has no name, unless it lists hosts.
 */
export function nameOf(site: SiteAddress, sites: SiteAddress[]): string | undefined {
  const host = site.hosts[0] ?? (sites.length > 1 ? 'default' : undefined)
  return neighboursOf(site, sites).length > 0 ? host + mountOf(site) : host
}

/** Throws unless every request has one site that it belongs to. `places` has the line at which each site begins. */
export function checkAddresses(sites: SiteAddress[], places: (string | undefined)[]): void {
  for (const [index, site] of sites.entries()) {
    const neighbours = neighboursOf(site, sites)
    const twin = neighbours.find((other) => sites.indexOf(other) < index && mountOf(other) === mountOf(site))
    if (twin) {
      const advice = 'sites that share a host need different prefixes'
      throw new UsageError(`${places[index]}: an earlier site also has ${sharedHostOf(site, twin)}; ${advice}`)
    }
    if (neighbours.length > 0 && NOT_A_PLAIN_PREFIX.test(mountOf(site))) {
      const rule = 'a plain path, without parameters, percent-escapes, backslashes, or empty or dot segments'
      throw new UsageError(`${places[index]}: the prefix of a site that shares a host must be ${rule}`)
    }
  }
}

// Parses the hosts of sites, and matches the Host header of a request against them.
import { domainToASCII } from 'node:url'
import { InvalidValue } from '../arguments.ts'

/** The length of the longest DNS name with a port. A longer header is not searched for a match. */
const MAX_HOST_LENGTH = 260

/** Parses a configured host into the form that requests use: lowercase ASCII, without a trailing dot. */
export function toHost(name: string, text: string): string {
  const [, wildcard = '', domain = ''] = /^(\*\.)?([^\s*/:]+?|\[[\da-f:.]+\])\.?$/i.exec(text) ?? []
  if (domainToASCII(domain)) return wildcard + domainToASCII(domain)
  throw new InvalidValue(`${name} must be names such as example.org or *.example.org, without a port`, text)
}

/**
 * Returns a function that finds the site for a Host header. It prefers an exact match, then the longest matching
 * wildcard, then the site that has no hosts.
 */
export function siteFinder<Site extends { hosts: string[] }>(
  sites: Site[],
): (host: string | undefined) => Site | undefined {
  const byHost = new Map(sites.flatMap((site) => site.hosts.map((host) => [host, site] as const)))
  const defaultSite = sites.find(({ hosts }) => hosts.length === 0)
  if (byHost.size === 0) return () => defaultSite
  return (header = '') => {
    const host = header.length > MAX_HOST_LENGTH ? '' : header.toLowerCase().replace(/\.?(:\d*)?$/, '')
    let site = byHost.get(host)
    for (let dot = host.indexOf('.'); !site && dot > 0; dot = host.indexOf('.', dot + 1))
      site = byHost.get(`*${host.slice(dot)}`)
    return site ?? defaultSite
  }
}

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
 * Returns a function that finds the sites for a Host header. It prefers an exact match, then the longest matching
 * wildcard, then the sites that have no hosts. It returns the same array whenever the same host matches.
 */
export function hostFinder<Site extends { hosts: string[] }>(sites: Site[]): (host: string | undefined) => Site[] {
  const byHost = new Map<string, Site[]>()
  for (const site of sites)
    for (const host of new Set(site.hosts)) byHost.set(host, [...(byHost.get(host) ?? []), site])
  const defaultSites = sites.filter(({ hosts }) => hosts.length === 0)
  if (byHost.size === 0) return () => defaultSites
  return (header = '') => {
    const host = header.length > MAX_HOST_LENGTH ? '' : header.toLowerCase().replace(/\.?(:\d*)?$/, '')
    let found = byHost.get(host)
    for (let dot = host.indexOf('.'); !found && dot > 0; dot = host.indexOf('.', dot + 1))
      found = byHost.get(`*${host.slice(dot)}`)
    return found ?? defaultSites
  }
}

// Which site a Host header names.
import { domainToASCII } from 'node:url'
import { InvalidValue } from '../arguments.ts'

/** A host of the settings, as a request would have it. */
export function toHost(name: string, text: string): string {
  const [, star = '', domain = ''] = /^(\*\.)?([^\s*/:]+?|\[[\da-f:.]+\])\.?$/i.exec(text) ?? []
  if (domainToASCII(domain)) return star + domainToASCII(domain)
  throw new InvalidValue(`${name} must be names such as example.org or *.example.org, without a port`, text)
}

/** The site with exactly that host, else the one with the longest wildcard for it, else the one without hosts. */
export function siteFinder<Site extends { hosts: string[] }>(
  sites: Site[],
): (host: string | undefined) => Site | undefined {
  const byHost = new Map(sites.flatMap((site) => site.hosts.map((host) => [host, site] as const)))
  const otherwise = sites.find(({ hosts }) => hosts.length === 0)
  if (byHost.size === 0) return () => otherwise
  return (header = '') => {
    // No name in the DNS is longer, with its port.
    const host = header.length > 260 ? '' : header.toLowerCase().replace(/\.?(:\d*)?$/, '')
    let site = byHost.get(host)
    for (let dot = host.indexOf('.'); !site && dot > 0; dot = host.indexOf('.', dot + 1))
      site = byHost.get(`*${host.slice(dot)}`)
    return site ?? otherwise
  }
}

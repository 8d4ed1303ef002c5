// Words what the gateway prints once it is listening: where it listens, and what each site serves.
import { escapeControls } from '../arguments.ts'
import type { Config } from '../config/config.ts'
import { mountOf } from '../config/routing.ts'
import type { Gateway, SiteSummary } from '../gateway/gateway.ts'
import { serverUrl } from '../gateway/listen.ts'

/**
 * Returns the banner. Its first line always begins with `Listening on` and the URL, because scripts read the port from
 * there. A gateway's only site is described on that same line, and several sites get a line each.
 */
export function bannerOf({ port, httpPort, sites }: Gateway, config: Config, monitorUrl: string | undefined): string {
  const listening = `Listening on ${serverUrl(config.host, port, config.certificates.length > 0)}`
  const redirect = httpPort === undefined ? '' : ` (${serverUrl(config.host, httpPort)} redirects to HTTPS)`
  const metrics = monitorUrl ? ` (metrics at ${monitorUrl}/metrics)` : ''
  const [firstSite] = sites
  if (firstSite && sites.length === 1) {
    const name = firstSite.name ? ` as ${firstSite.name}` : ''
    const mount = mountOf(firstSite) && ` under ${mountOf(firstSite)}/`
    const served = `${firstSite.description}${name}${mount}${notesOf(firstSite)}`
    return escapeControls(`${listening} and serving ${served}${redirect}${metrics}`)
  }
  const width = Math.max(...sites.map((site) => addressOf(site).length))
  const lines = sites.map((site) => `  ${addressOf(site).padEnd(width)}  ${site.description}${notesOf(site)}`)
  return [`${listening} and serving ${sites.length} sites${redirect}${metrics}`, ...lines]
    .map(escapeControls)
    .join('\n')
}

/** Returns the hosts and prefix of a site, such as `example.org/reports/`. A site without hosts is shown under `*`. */
function addressOf(site: SiteSummary): string {
  const hosts = site.hosts.length > 0 ? site.hosts : ['*']
  return hosts.map((host) => `${host}${mountOf(site)}/`).join(', ')
}

function notesOf({ guard, missingIndex }: SiteSummary): string {
  const guardNote = guard ? ` (with ${guard})` : ''
  return guardNote + (missingIndex ? ` (there is no ${missingIndex}; add --list to list the files)` : '')
}

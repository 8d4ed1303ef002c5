// Amazon's own hosts.

/** The domain of each partition but the usual one, by how its regions begin. */
const DOMAINS = Object.entries({
  'cn-': 'amazonaws.com.cn',
  'eusc-': 'amazonaws.eu',
  'eu-isoe-': 'cloud.adc-e.uk',
  'us-iso-': 'c2s.ic.gov',
  'us-isob-': 'sc2s.sgov.gov',
  'us-isof-': 'csp.hci.ic.gov',
})
const REGION = /^[a-z]+(-[a-z]+)+-\d+$/

function domainOf(region: string): string {
  return DOMAINS.find(([start]) => region.startsWith(start))?.[1] ?? 'amazonaws.com'
}

export function amazonEndpoint(region: string): string {
  return `https://s3.${region}.${domainOf(region)}`
}

/** The endpoint for `region`, if `endpoint` is Amazon's global one or that of a region in the same partition. */
export function endpointBeside(endpoint: string, region: string): string | undefined {
  const { hostname, port, pathname, protocol } = new URL(endpoint)
  const [, domain] = /^s3\.(?:[a-z]+(?:-[a-z]+)+-\d+\.)?(.+)$/.exec(hostname) ?? []
  const beside = REGION.test(region) && domain === domainOf(region) && port === '' && pathname === '/'
  return beside ? `${protocol}//s3.${region}.${domain}` : undefined
}

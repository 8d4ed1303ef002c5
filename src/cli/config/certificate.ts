// Reads the TLS certificates of the content port, picks one for each host, and checks whether clients will accept them.
import { createPrivateKey, X509Certificate } from 'node:crypto'
import { readFileSync, statSync } from 'node:fs'
import { isIP } from 'node:net'
import { UsageError } from '../arguments.ts'
import { hostFinder } from './hosts.ts'

/** One certificate with its key, and the hosts that it is used for. */
export interface Certificate {
  file: string
  /** The PEM text of the certificate file and of the key file. It is absent until the certificate has been issued. */
  pem: { cert: string; key: string } | undefined
  /** The hosts of the sites that use this certificate. The default certificate has a second entry with no hosts. */
  hosts: string[]
}

/** The certificate settings of the server, or those that one site has for itself. */
export interface CertificateFiles {
  tlsCert: string | undefined
  tlsKey: string | undefined
  given: Record<string, string>
}

/** The settings of the gateway that concern its certificates. */
interface TlsSettings {
  certificates: Certificate[]
  sites: { hosts: string[] }[]
}

/**
 * A certificate gets a warning if it expires within this time. Tools usually renew a certificate 30 days before it
 * expires, so one with only 14 days left has probably missed its renewal.
 */
const EXPIRY_WARNING_MS = 14 * 86_400_000

/**
 * Reads the certificates of the server and of its sites. The result is empty if the gateway serves plain HTTP. With
 * `mayBeUnissued`, a certificate whose two files do not exist yet is not an error.
 */
export function readCertificates(
  server: CertificateFiles,
  sites: (CertificateFiles & { hosts: string[] })[],
  mayBeUnissued: boolean,
): Certificate[] {
  const serverCertificate = readCertificate(server, mayBeUnissued)
  const ownCertificates = sites.flatMap((site) => {
    const certificate = readCertificate(site, mayBeUnissued)
    return certificate ? [{ ...certificate, hosts: site.hosts, setting: site.given.tlsCert }] : []
  })
  for (const [index, { file, hosts, setting }] of ownCertificates.entries()) {
    const sharesHost = (other: Certificate): boolean =>
      hosts.length + other.hosts.length === 0 || hosts.some((host) => other.hosts.includes(host))
    const rival = ownCertificates.slice(0, index).find((other) => other.file !== file && sharesHost(other))
    if (rival) throw new UsageError(`${setting}: an earlier site has the same host, with the certificate ${rival.file}`)
  }
  const certificates: Certificate[] = ownCertificates.map(({ file, pem, hosts }) => ({ file, pem, hosts }))
  if (!serverCertificate) return certificates
  // List the remaining hosts under the server's certificate, so that another site's wildcard does not claim them.
  const claimedHosts = new Set(certificates.flatMap(({ hosts }) => hosts))
  const otherHosts = sites.flatMap(({ hosts }) => hosts).filter((host) => !claimedHosts.has(host))
  if (otherHosts.length > 0) certificates.push({ ...serverCertificate, hosts: otherHosts })
  return [...certificates, { ...serverCertificate, hosts: [] }]
}

/** Reads one certificate and its key, if they are set. Throws if a file is unreadable or the two do not match. */
function readCertificate(
  { tlsCert, tlsKey, given }: CertificateFiles,
  mayBeUnissued: boolean,
): Omit<Certificate, 'hosts'> | undefined {
  if (!tlsCert && !tlsKey) return undefined
  if (!tlsCert || !tlsKey)
    throw new UsageError(`${given.tlsCert ?? given.tlsKey} needs ${tlsCert ? 'tls-key' : 'tls-cert'} too`)
  if (mayBeUnissued && isAbsent(tlsCert) && isAbsent(tlsKey)) return { file: tlsCert, pem: undefined }
  const [cert, certificate] = readPem(tlsCert, 'a certificate', (pem) => new X509Certificate(pem))
  const [key, privateKey] = readPem(tlsKey, 'an unencrypted key', createPrivateKey)
  if (!certificate.checkPrivateKey(privateKey))
    throw new UsageError(`the key ${tlsKey} does not fit the certificate ${tlsCert}`)
  return { file: tlsCert, pem: { cert, key } }
}

/** Returns whether `file` is known not to exist. A file in a folder that we may not enter could well exist. */
function isAbsent(file: string): boolean {
  try {
    return !statSync(file, { throwIfNoEntry: false })
  } catch {
    return false
  }
}

/**
 * Returns a function that picks the certificate for the name that a client asks for by SNI. A name that no site lists
 * gets the default certificate. If there is no default, it gets the first certificate that has been issued.
 */
export function certificateFinder<Entry extends Certificate>(
  certificates: Entry[],
): (name: string | undefined) => Entry | undefined {
  const findByHost = hostFinder(certificates)
  const firstIssued = certificates.find(({ pem }) => pem)
  return (name) => findByHost(name)[0] ?? firstIssued
}

/** Returns a message for each certificate that has expired or is not valid yet. No client will accept it. */
export function certificateFaults(certificates: Certificate[]): string[] {
  const faults = certificates.flatMap(({ file, pem }) => {
    if (!pem) return []
    const { validFrom, validTo } = new X509Certificate(pem.cert)
    if (Date.now() > Date.parse(validTo)) return [`the certificate ${file} expired on ${validTo}`]
    return Date.now() < Date.parse(validFrom) ? [`the certificate ${file} is not valid before ${validFrom}`] : []
  })
  return [...new Set(faults)]
}

/**
 * Throws if a reload from `running` to `next` would break a host whose HTTPS works. A faulty certificate that is
 * already in use is let through, because it must not block other changes.
 */
export function checkCertificateChange(running: Certificate[], next: Certificate[]): void {
  const isInUse = ({ pem }: Certificate): boolean => running.some((old) => old.pem?.cert === pem?.cert)
  const [fault] = certificateFaults(next.filter((certificate) => !isInUse(certificate)))
  if (fault) throw new Error(fault)
  const [findRunning, findNext] = [certificateFinder(running), certificateFinder(next)]
  for (const host of running.flatMap(({ hosts }) => (hosts.length > 0 ? hosts : [undefined]))) {
    const replacement = findNext(host)
    const hasLostCertificate = findRunning(host)?.pem && replacement && !replacement.pem
    if (hasLostCertificate) throw new Error(`the certificate ${replacement.file} does not exist`)
  }
}

/** Returns warnings of certificates that are not issued yet or expire soon, and of hosts that theirs does not name. */
export function certificateWarnings({ certificates, sites }: TlsSettings): string[] {
  const findCertificate = certificateFinder(certificates)
  const warnings = new Set<string>()
  for (const host of sites.flatMap(({ hosts }) => hosts)) {
    const certificate = findCertificate(host)
    if (certificate?.pem && !coversHost(new X509Certificate(certificate.pem.cert), host))
      warnings.add(`the certificate ${certificate.file} does not name the host ${host}`)
  }
  for (const { file, pem } of certificates) {
    if (!pem) {
      warnings.add(`the certificate ${file} does not exist yet; have it issued, and then reload the gateway`)
      continue
    }
    const { validTo } = new X509Certificate(pem.cert)
    const remainingMs = Date.parse(validTo) - Date.now()
    if (remainingMs >= 0 && remainingMs < EXPIRY_WARNING_MS)
      warnings.add(`the certificate ${file} expires soon, on ${validTo}`)
  }
  return [...warnings]
}

/**
 * Returns whether the certificate is valid for `host`. A wildcard host is tested with a made-up label, which only a
 * wildcard certificate can match.
 */
export function coversHost(certificate: X509Certificate, host: string): boolean {
  const address = host.replace(/^\[(.*)\]$/, '$1')
  const match = isIP(address) ? certificate.checkIP(address) : certificate.checkHost(host.replace('*', 'any-label'))
  return match !== undefined
}

/**
 * Returns the text of a PEM file and its parsed form. `description` names what the file should hold, for the error
 * message.
 */
function readPem<Parsed>(file: string, description: string, parsePem: (pem: string) => Parsed): [string, Parsed] {
  try {
    const pem = readFileSync(file, 'utf8')
    return [pem, parsePem(pem)]
  } catch (cause) {
    throw new UsageError(`cannot read ${file} as ${description} in PEM`, { cause })
  }
}

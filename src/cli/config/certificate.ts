// Reads the TLS certificate of the content port, and checks whether clients will accept it.
import { createPrivateKey, X509Certificate } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { isIP } from 'node:net'
import { UsageError } from '../arguments.ts'

/** The PEM text of the certificate file (`--tls-cert`) and of the private key file (`--tls-key`). */
export interface Tls {
  cert: string
  key: string
}

/** The settings of the gateway that concern its certificate. */
interface TlsSettings {
  tlsCert: string | undefined
  tlsKey: string | undefined
  tls: Tls | undefined
  given: Record<string, string>
  sites: { hosts: string[] }[]
}

/**
 * A certificate gets a warning if it expires within this time. Tools usually renew a certificate 30 days before it
 * expires, so one with only 14 days left has probably missed its renewal.
 */
const EXPIRY_WARNING_MS = 14 * 86_400_000

/** Reads the certificate and its key, if any are set. Throws if a file is unreadable or the two do not match. */
export function readTls({ tlsCert, tlsKey, given }: TlsSettings): Tls | undefined {
  if (!tlsCert && !tlsKey) return undefined
  if (!tlsCert || !tlsKey)
    throw new UsageError(`${given.tlsCert ?? given.tlsKey} needs ${tlsCert ? 'tls-key' : 'tls-cert'} too`)
  const [cert, certificate] = readPem(tlsCert, 'a certificate', (pem) => new X509Certificate(pem))
  const [key, privateKey] = readPem(tlsKey, 'an unencrypted key', createPrivateKey)
  if (!certificate.checkPrivateKey(privateKey))
    throw new UsageError(`the key ${tlsKey} does not fit the certificate ${tlsCert}`)
  return { cert, key }
}

/** Returns a message if the certificate has expired or is not valid yet, in which case no client will accept it. */
export function certificateFault({ tls, tlsCert }: TlsSettings): string | undefined {
  if (!tls) return undefined
  const { validFrom, validTo } = new X509Certificate(tls.cert)
  if (Date.now() > Date.parse(validTo)) return `the certificate ${tlsCert} expired on ${validTo}`
  if (Date.now() < Date.parse(validFrom)) return `the certificate ${tlsCert} is not valid before ${validFrom}`
  return undefined
}

/**
 * Returns a warning for each site host that the certificate does not name, and another warning if the certificate is
 * about to expire.
 */
export function certificateWarnings({ tls, tlsCert, sites }: TlsSettings): string[] {
  if (!tls) return []
  const certificate = new X509Certificate(tls.cert)
  const missing = sites.flatMap(({ hosts }) => hosts).filter((host) => !coversHost(certificate, host))
  const warnings = missing.map((host) => `the certificate ${tlsCert} does not name the host ${host}`)
  const remainingMs = Date.parse(certificate.validTo) - Date.now()
  if (remainingMs >= 0 && remainingMs < EXPIRY_WARNING_MS)
    warnings.push(`the certificate ${tlsCert} expires soon, on ${certificate.validTo}`)
  return warnings
}

/**
 * Returns whether the certificate is valid for `host`. A wildcard host is tested with a made-up label, which only a
 * wildcard certificate can match.
 */
function coversHost(certificate: X509Certificate, host: string): boolean {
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

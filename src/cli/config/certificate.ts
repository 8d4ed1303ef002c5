// The certificate of the content port: reading its files, and judging whether clients will accept it.
import { createPrivateKey, X509Certificate } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { isIP } from 'node:net'
import { UsageError } from '../arguments.ts'

/** What the files of `--tls-cert` and `--tls-key` hold. */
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

/** A certificate with less time left than this gets a warning. Tools usually renew one 30 days before its end. */
const EXPIRY_WARNING_MS = 14 * 86_400_000

/** Throws if a file cannot be read, or if the key is not the certificate's. */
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

/** Says why no client will accept the certificate now, if it has expired or is not valid yet. */
export function certificateFault({ tls, tlsCert }: TlsSettings): string | undefined {
  if (!tls) return undefined
  const { validFrom, validTo } = new X509Certificate(tls.cert)
  if (Date.now() > Date.parse(validTo)) return `the certificate ${tlsCert} expired on ${validTo}`
  if (Date.now() < Date.parse(validFrom)) return `the certificate ${tlsCert} is not valid before ${validFrom}`
  return undefined
}

/** A warning for each host of a site that the certificate does not name, and one if it is about to expire. */
export function certificateWarnings({ tls, tlsCert, sites }: TlsSettings): string[] {
  if (!tls) return []
  const certificate = new X509Certificate(tls.cert)
  const missing = sites.flatMap(({ hosts }) => hosts).filter((host) => !coversHost(certificate, host))
  const warnings = missing.map((host) => `the certificate ${tlsCert} does not name the host ${host}`)
  const leftMs = Date.parse(certificate.validTo) - Date.now()
  if (leftMs >= 0 && leftMs < EXPIRY_WARNING_MS)
    warnings.push(`the certificate ${tlsCert} expires soon, on ${certificate.validTo}`)
  return warnings
}

/** A wildcard of the settings is covered only by a wildcard of the certificate, so it is tried with a made-up label. */
function coversHost(certificate: X509Certificate, host: string): boolean {
  const address = host.replace(/^\[(.*)\]$/, '$1')
  const match = isIP(address) ? certificate.checkIP(address) : certificate.checkHost(host.replace('*', 'any-label'))
  return match !== undefined
}

function readPem<Parsed>(file: string, what: string, parsePem: (pem: string) => Parsed): [string, Parsed] {
  try {
    const pem = readFileSync(file, 'utf8')
    return [pem, parsePem(pem)]
  } catch (cause) {
    throw new UsageError(`cannot read ${file} as ${what} in PEM`, { cause })
  }
}

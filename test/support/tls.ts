import { execFileSync } from 'node:child_process'
import path from 'node:path'

/** Writes a self-signed certificate for loopback into `dir`, and gives the flags that name it. */
export function certify(dir, name = 'localhost') {
  const [cert, key] = [path.join(dir, 'cert.pem'), path.join(dir, 'key.pem')]
  const request = `req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=${name} -addext subjectAltName=DNS:${name},IP:127.0.0.1`
  execFileSync('openssl', [...request.split(' '), '-keyout', key, '-out', cert], { stdio: 'ignore' })
  return ['--tls-cert', cert, '--tls-key', key]
}

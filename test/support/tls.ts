import { execFileSync } from 'node:child_process'
import fs from 'node:fs'
import path from 'node:path'

const AUTHORITY = `[ca]
default_ca = own
[own]
database = index.txt
new_certs_dir = .
rand_serial = yes
default_md = sha256
copy_extensions = copy
policy = names
[names]
commonName = supplied
`

/** Writes a self-signed certificate for loopback into `dir`, and gives the flags that name it. */
export function certify(dir, name = 'localhost') {
  const [cert, key] = [path.join(dir, 'cert.pem'), path.join(dir, 'key.pem')]
  const request = `req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=${name} -addext subjectAltName=DNS:${name},IP:127.0.0.1`
  execFileSync('openssl', [...request.split(' '), '-keyout', key, '-out', cert], { stdio: 'ignore' })
  return ['--tls-cert', cert, '--tls-key', key]
}

/** As `certify`, for a certificate that is valid from `firstDay` to `lastDay`, both counted from now. */
export function certifyForDays(dir, name, firstDay, lastDay) {
  const flags = certify(dir, name)
  const openssl = (line) => execFileSync('openssl', line.split(' '), { cwd: dir, stdio: 'ignore' })
  const dateOf = (day) => new Date(Date.now() + day * 86_400_000).toISOString().replace(/[-:T]|\.\d+/g, '')
  // Before version 3.4, OpenSSL sets a start date only when it acts as an authority.
  fs.writeFileSync(path.join(dir, 'ca.conf'), AUTHORITY)
  fs.writeFileSync(path.join(dir, 'index.txt'), '')
  openssl(`req -new -key key.pem -subj /CN=${name} -addext subjectAltName=DNS:${name},IP:127.0.0.1 -out request.pem`)
  const dates = `-startdate ${dateOf(firstDay)} -enddate ${dateOf(lastDay)}`
  openssl(`ca -batch -config ca.conf -selfsign -keyfile key.pem -in request.pem -notext -out cert.pem ${dates}`)
  return flags
}

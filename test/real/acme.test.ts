// Runs the steps of docs/https.md with certbot. Pebble plays Let's Encrypt, and its test name server answers every name
// with 127.0.0.1. Paths and ports are this test's own, and it plays systemd's part.
import assert from 'node:assert/strict'
import fs from 'node:fs'
import path from 'node:path'
import { it } from 'node:test'
import { tempDir } from '../support/app.ts'
import { freePort, jsonLines, launch, PROJECT, run, startCommand, until, waitForPort } from '../support/processes.ts'
import { certify } from '../support/tls.ts'

const page = fs.readFileSync(path.join(PROJECT, 'docs/https.md'), 'utf8')
const NO_PROXY = { no_proxy: '*', NO_PROXY: '*' }

/** Starts an authority that checks challenges on `httpPort`. Gives its URL, and the files that clients must trust. */
async function startPebble(t, httpPort) {
  const dir = tempDir()
  const [, certificate, , privateKey] = certify(dir)
  const [acme, management, dns, dnsManagement] = [
    await freePort(),
    await freePort(),
    await freePort(),
    await freePort(),
  ]
  const unused = ['-http01=', '-https01=', '-tlsalpn01=', '-defaultIPv6=']
  launch(t, 'pebble-challtestsrv', [...unused, `-dns01=127.0.0.1:${dns}`, `-management=127.0.0.1:${dnsManagement}`])
  const addresses = { listenAddress: `127.0.0.1:${acme}`, managementListenAddress: `127.0.0.1:${management}` }
  fs.writeFileSync(
    `${dir}/pebble.json`,
    JSON.stringify({ pebble: { ...addresses, certificate, privateKey, httpPort } }),
  )
  // By default Pebble is unreliable on purpose, and skips half of the challenges at a renewal.
  const env = { PEBBLE_VA_NOSLEEP: '1', PEBBLE_WFE_NONCEREJECT: '0', PEBBLE_AUTHZREUSE: '0', ...NO_PROXY }
  launch(t, 'pebble', ['-config', `${dir}/pebble.json`, '-dnsserver', `127.0.0.1:${dns}`], { env })
  await Promise.all([acme, management, dnsManagement].map((port) => waitForPort(port)))
  const root = `${dir}/root.pem`
  await run('curl', ['-so', root, '--cacert', certificate, `https://127.0.0.1:${management}/roots/0`], {
    env: NO_PROXY,
  })
  return { url: `https://127.0.0.1:${acme}/dir`, certificate, root }
}

it('certbot issues and renews the certificates of a gateway that started without any', async (t) => {
  const dir = tempDir({ 'www/who': 'www', 'files/who': 'files' })
  const [port, httpPort] = [await freePort(), await freePort()]
  const pebble = await startPebble(t, httpPort)
  const local = page
    .replaceAll('/etc/serve-content', dir)
    .replaceAll('/var/lib/acme', `${dir}/acme`)
    .replaceAll('/srv/', `${dir}/`)
    .replace(
      'host: 0.0.0.0\nport: 443\nhttp-port: 80',
      `host: 127.0.0.1\nport: ${port}\nhttp-port: ${httpPort}\nworkers: 2`,
    )
    .replaceAll('-g serve-content', `-g ${process.getgid()}`)
    .replaceAll('sudo ', '')
  const blocks = (language) =>
    [...local.matchAll(new RegExp(`\`\`\`${language}\n(.*?)\`\`\``, 'gs'))].map(([, text]) => text)
  const [[config], [, hook, issuing]] = ['yaml', 'sh'].map(blocks)
  fs.writeFileSync(`${dir}/gateway.yaml`, config)
  const server = await startCommand(t, ['--config', `${dir}/gateway.yaml`])
  fs.writeFileSync(
    `${dir}/deploy-hook`,
    hook.replace('systemctl reload serve-content', `kill -HUP ${server.child.pid}`),
    { mode: 0o755 },
  )

  const reloads = () => jsonLines(server.stderr).filter(({ msg }) => msg === 'reloaded').length
  async function runCertbot(script) {
    const folders = ['config', 'work', 'logs'].map((name) => `--${name}-dir ${dir}/certbot`).join(' ')
    const certbot = `certbot() { command certbot "$@" -n --agree-tos --register-unsafely-without-email --server ${pebble.url} ${folders}; }`
    const env = { REQUESTS_CA_BUNDLE: pebble.certificate, ...NO_PROXY }
    const before = reloads()
    const { code, stdout, stderr } = await run('sh', ['-ec', `${certbot}\n${script}`], { env })
    assert.equal(code, 0, stdout + stderr)
    await until(() => reloads() === before + 2)
  }
  /** Follows the redirect from the plain port, and gives the body, the HTTP version and the certificate's number. */
  async function visit(host) {
    const flags = ['-sL', '--cacert', pebble.root, '--connect-to', '::127.0.0.1:', '-w', ' %{http_version} %{certs}']
    const { stdout } = await run('curl', [...flags, `http://${host}:${httpPort}/who`], { env: NO_PROXY })
    return { answer: stdout.split(' ', 2).join(' '), serial: /Serial Number:(.*)/.exec(stdout)?.[1] }
  }
  const visitAll = () => Promise.all(['example.org', 'www.example.org', 'files.example.net'].map(visit))

  await runCertbot(issuing)
  const issued = await visitAll()
  await runCertbot('certbot renew --force-renewal --no-random-sleep-on-renew')
  const renewed = await visitAll()
  for (const visits of [issued, renewed])
    assert.deepEqual(
      visits.map(({ answer }) => answer),
      ['www 2', 'www 2', 'files 2'],
    )
  assert.equal(new Set([...issued, ...renewed].map(({ serial }) => serial)).size, 4)
})

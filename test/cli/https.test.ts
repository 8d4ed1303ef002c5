// A certificate for each site, and the plain port beside the HTTPS port.
import assert from 'node:assert/strict'
import { once } from 'node:events'
import fs from 'node:fs'
import { describe, it } from 'node:test'
import tls from 'node:tls'
import { tempDir } from '../support/app.ts'
import { ask } from '../support/client.ts'
import { isListening, jsonLines, runCommand, startCommand, until } from '../support/processes.ts'
import { certify } from '../support/tls.ts'

const www = tempDir({ 'a.txt': 'a' })
const filesIn = (dir) => ({ 'tls-cert': `${dir}/cert.pem`, 'tls-key': `${dir}/key.pem` })

/** Makes a certificate for `name`, and gives the settings that name its files. */
function certificateFor(name) {
  const dir = tempDir()
  certify(dir, name)
  return filesIn(dir)
}

const configure = (settings) => [
  '--config',
  `${tempDir({ 'g.json': JSON.stringify({ source: www, ...settings }) })}/g.json`,
]
const plainPortOf = ({ stdout }) => Number(/(\d+) redirects to HTTPS/.exec(stdout)[1])

/** The name in the certificate that a client gets when it asks for `servername`, or `undefined` if it gets none. */
async function certifiedName(port, servername) {
  const socket = tls.connect({ host: '127.0.0.1', port, servername, rejectUnauthorized: false })
  const name = await once(socket, 'secureConnect').then(
    () => socket.getPeerCertificate().subject.CN,
    () => undefined,
  )
  socket.destroy()
  return name
}

async function reload(server) {
  const outcomes = () => jsonLines(server.stderr).filter(({ msg }) => /^(reloaded|the old settings stay)/.test(msg))
  const count = outcomes().length
  server.child.kill('SIGHUP')
  return (await until(() => outcomes()[count])).msg
}

describe('certificates', () => {
  it("are picked by the client's name, with the one at the top as the default", async (t) => {
    const sites = [
      { hosts: 'a.test', prefix: '/more' },
      { hosts: 'a.test', ...certificateFor('a.test') },
      { hosts: '*.b.test', ...certificateFor('*.b.test') },
      { hosts: 'top.b.test' },
    ]
    const server = await startCommand(t, configure({ ...certificateFor('top.b.test'), sites }))
    for (const [asked, name] of [
      ['a.test', 'a.test'],
      ['A.Test', 'a.test'],
      ['x.b.test', '*.b.test'],
      ['top.b.test', 'top.b.test'],
      ['unknown.test', 'top.b.test'],
      [undefined, 'top.b.test'],
    ])
      assert.equal(await certifiedName(server.port, asked), name, asked)
    assert.equal(server.stderr, '')
  })

  it('may be missing until they are issued, but not afterwards', async (t) => {
    const [a, b] = [tempDir(), tempDir()]
    const sites = [
      { hosts: 'a.test', ...filesIn(a) },
      { hosts: 'b.test', ...filesIn(b) },
    ]
    const server = await startCommand(t, configure({ workers: 2, 'http-port': 0, 'acme-webroot': tempDir(), sites }))
    await until(() => server.stderr.match(/does not exist yet/g)?.length === 2)
    assert.equal(await certifiedName(server.port, 'b.test'), undefined)
    certify(b, 'b.test')
    assert.deepEqual([await reload(server), await certifiedName(server.port, 'b.test')], ['reloaded', 'b.test'])
    certify(a, 'a.test')
    assert.deepEqual([await reload(server), await certifiedName(server.port, 'a.test')], ['reloaded', 'a.test'])
    fs.rmSync(b, { recursive: true })
    assert.match(await reload(server), /the old settings stay.*cert.pem does not exist/)
    assert.equal(await certifiedName(server.port, 'b.test'), 'b.test')
  })

  it('are refused where the settings cannot work', async () => {
    const [one, other] = [certificateFor('a.test'), certificateFor('a.test')]
    for (const [settings, message] of [
      [{ 'http-port': 0 }, /http-port redirects to HTTPS, so it needs tls-cert/],
      [{ 'http-port': 0, ...filesIn(tempDir()) }, /cannot read .*cert.pem/],
      [{ 'http-port': 0, 'acme-webroot': www, ...one, 'tls-key': 'mistyped' }, /cannot read .*mistyped/],
      [{ ...one, sites: [{ hosts: 'a.test', 'tls-cert': other['tls-cert'] }] }, /tls-cert needs tls-key too/],
      [
        {
          sites: [
            { hosts: 'a.test', ...one },
            { hosts: 'a.test', prefix: '/b', ...other },
          ],
        },
        /an earlier site has the same host/,
      ],
    ]) {
      const { code, stderr } = await runCommand(configure(settings))
      assert.match(stderr, message)
      assert.equal(code, 2)
    }
  })
})

describe('the plain port', () => {
  it('redirects the hosts of the sites, and no others', async (t) => {
    const sites = [{ hosts: ['a.test', '*.b.test'] }]
    const server = await startCommand(t, configure({ 'http-port': 0, ...certificateFor('a.test'), sites }))
    const plainPort = plainPortOf(server)
    for (const [host, target, location] of [
      ['A.test.:80', '/a%20b?c=d', `https://a.test:${server.port}/a%20b?c=d`],
      ['x.b.test', '//evil.test/', `https://x.b.test:${server.port}//evil.test/`],
      ['a.test', 'http://evil.test/a', `https://a.test:${server.port}/a`],
    ]) {
      const { status, headers } = await ask(plainPort, target, { host })
      assert.deepEqual([status, headers.location], [301, location])
    }
    assert.equal((await ask(plainPort, '/', { host: 'a.test' }, 'POST')).status, 308)
    for (const host of ['evil.test', 'evil.test/.b.test', 'evil.test#.b.test', 'evil.test\\.b.test', '127.0.0.1'])
      assert.equal((await ask(plainPort, '/a.txt', { host })).status, 421, host)
    server.child.kill('SIGTERM')
    assert.deepEqual([await server.exit, await isListening(plainPort)], [[0, null], false])
  })

  it("takes the hosts of a site that lists none from its certificate and the client's connection", async (t) => {
    const server = await startCommand(t, configure({ host: '127.0.0.1', 'http-port': 0, ...certificateFor('a.test') }))
    for (const [host, status] of [
      ['a.test', 301],
      ['127.0.0.1', 301],
      ['localhost', 301],
      ['evil.test', 421],
    ])
      assert.equal((await ask(plainPortOf(server), '/', { host })).status, status, host)
  })

  it('serves challenges for any host, and nothing else from the webroot', async (t) => {
    const folder = '.well-known/acme-challenge'
    const webroot = tempDir({
      [`${folder}/a-_1`]: 'proof',
      [`${folder}/large`]: 'x'.repeat(5000),
      [`${folder}/sub/a`]: '',
      secret: '',
    })
    const settings = { 'http-port': 0, 'acme-webroot': webroot, log: true, ...filesIn(tempDir()) }
    const server = await startCommand(t, configure(settings))
    const plainPort = plainPortOf(server)
    const proof = await ask(plainPort, `/${folder}/a-_1?x`, { host: 'new.test' })
    assert.deepEqual([proof.status, proof.text], [200, 'proof'])
    for (const token of ['', 'none', 'large', 'sub', 'sub/a', '../../secret', '..%2F..%2Fsecret'])
      assert.equal((await ask(plainPort, `/${folder}/${token}`)).status, 404, token)
    assert.equal((await ask(plainPort, '/secret')).status, 301)
    await until(() => jsonLines(server.stdout).length === 9)
  })
})

// What needs a process, a certificate or a bundle of its own.
import assert from 'node:assert/strict'
import { once } from 'node:events'
import fs from 'node:fs'
import http from 'node:http'
import https from 'node:https'
import net from 'node:net'
import { it } from 'node:test'
import { Agent } from 'undici'
import { httpStore } from '../../src/index.ts'
import { TEN, tempDir } from '../support/app.ts'
import { ask, assertWhole } from '../support/client.ts'
import { answer, startOrigin } from '../support/origin.ts'
import { installWithoutPeers, PROJECT, run, startCommand } from '../support/processes.ts'

const IMPORT = `import { httpStore } from '${PROJECT}/dist/index.js'`

async function listen(t, server) {
  await once(server.listen(0, '127.0.0.1'), 'listening')
  t.after(() => server.close().closeAllConnections())
  return server.address().port
}

it('trusts a private CA by NODE_EXTRA_CA_CERTS, also through a tunnel, or by a dispatcher', async (t) => {
  const dir = tempDir()
  const request =
    'req -x509 -newkey rsa:2048 -nodes -keyout key -out cert -subj /CN=test -addext subjectAltName=IP:127.0.0.1'
  assert.equal((await run('openssl', request.split(' '), { cwd: dir })).code, 0)
  const pems = { key: fs.readFileSync(`${dir}/key`), cert: fs.readFileSync(`${dir}/cert`) }
  const port = await listen(
    t,
    https.createServer(pems, (q, r) => answer(q, r, TEN)),
  )
  const tunnels = []
  const proxy = http.createServer().on('connect', ({ url }, client) => {
    tunnels.push(url)
    client.on('error', () => {}).write('HTTP/1.1 200 OK\r\n\r\n')
    client.pipe(net.connect(port, '127.0.0.1').on('error', () => {})).pipe(client)
  })
  const viaProxy = ['--proxy', `http://127.0.0.1:${await listen(t, proxy)}`]
  const fetchWith = async (flags, env) =>
    ask((await startCommand(t, [`https://127.0.0.1:${port}`, ...flags], { env })).port, '/a')
  for (const flags of [[], viaProxy]) {
    assert.equal((await fetchWith(flags, {})).status, 502)
    assertWhole(await fetchWith(flags, { NODE_EXTRA_CA_CERTS: `${dir}/cert` }), TEN)
  }
  assert.deepEqual(new Set(tunnels), new Set([`127.0.0.1:${port}`]))
  const dispatcher = new Agent({ connect: { ca: pems.cert } })
  t.after(() => dispatcher.destroy())
  assert.equal((await httpStore(`https://127.0.0.1:${port}`, { dispatcher }).open('a')).size, 10)
})

it('loads undici only when it is needed, and again after it had no descriptor for that', async (t) => {
  const { url } = await startOrigin(t, (q, r) => answer(q, r, TEN))
  const dir = tempDir({
    'app.mjs': `${IMPORT}
      import fs from 'node:fs'
      import { createRequire } from 'node:module'
      console.log(Object.keys(createRequire(import.meta.url).cache).some((file) => file.includes('/undici/')))
      const store = httpStore('${url}')
      const held = []
      try { while (true) held.push(fs.openSync('/dev/null')) } catch {}
      console.log(await store.open('a').catch((error) => error.statusCode))
      for (const descriptor of held) fs.closeSync(descriptor)
      console.log((await store.open('a')).size)
      await store.close()`,
  })
  const { stdout, stderr } = await run('sh', ['-c', `ulimit -n 256; exec "${process.execPath}" ${dir}/app.mjs`])
  assert.equal(stdout, 'false\n502\n10\n', stderr)
})

it('works in a bundle, far from any node_modules', async (t) => {
  const { url } = await startOrigin(t, (q, r) => answer(q, r, TEN))
  const dir = tempDir({
    'app.mjs': `${IMPORT}
      const store = httpStore('${url}')
      store.open('a').then(({ size }) => console.log(size)).finally(() => store.close())`,
  })
  await run(`${PROJECT}/node_modules/.bin/esbuild`, ['app.mjs', '--bundle', '--platform=node', '--outfile=out.cjs'], {
    cwd: dir,
  })
  const { stdout, stderr } = await run(process.execPath, [`${dir}/out.cjs`])
  assert.equal(stdout, '10\n', stderr)
})

it('says what to install where a role is named and the provider is missing', async (t) => {
  const { url } = await startOrigin(t, (q, r) => answer(q, r, TEN))
  const dir = tempDir()
  const env = { HOME: dir, AWS_PROFILE: 'work', AWS_ENDPOINT_URL: url }
  const { code, stderr } = await run(process.execPath, [installWithoutPeers(dir), 's3://b', '--port', '0'], {
    env,
    timeout: 20_000,
  })
  assert.equal(code, 1)
  assert.match(stderr, /^serve-content: AWS_PROFILE .*npm install @aws-sdk\/credential-provider-node\n$/)
})

import assert from 'node:assert/strict'
import { it } from 'node:test'
import serveContent, { bufferContent } from '../../src/index.ts'
import { start, tempDir } from '../support/app.ts'
import { startOrigin } from '../support/origin.ts'
import { launch, until } from '../support/processes.ts'

/** The request is synchronous, so it has been answered by the time that its frame has loaded. */
const script = (name) => `const r = new XMLHttpRequest(); r.open('GET', '/ran/${name}', false); r.send()`
const page = (name) => `<!doctype html><script>${script(name)}</script>`
const UPLOADS = {
  html: ['text/html', page('html')],
  parts: [
    'multipart/x-mixed-replace; boundary=x',
    `--x\r\nContent-Type: text/html\r\n\r\n${page('parts')}\r\n--x--\r\n`,
  ],
  svg: ['image/svg+xml', `<svg xmlns="http://www.w3.org/2000/svg"><script>${script('svg')}</script></svg>`],
}
const FRAMES = `<!doctype html><body onload="fetch('/loaded')">
  ${Object.keys(UPLOADS).map((name) => `<iframe src="/uploads/${name}"></iframe>`)}`

/** Firefox calls home at every start, so all that is not for loopback goes to a proxy that refuses it. */
async function profile(t) {
  const { port } = await startOrigin(t, (_, response) => response.writeHead(403).end())
  const preferences = {
    'network.proxy.type': 1,
    'network.proxy.http': '127.0.0.1',
    'network.proxy.http_port': port,
    'network.proxy.ssl': '127.0.0.1',
    'network.proxy.ssl_port': port,
    'network.proxy.failover_direct': false,
    'network.proxy.allow_bypass': false,
    'network.dns.disabled': true,
    'network.trr.mode': 5,
    'network.captive-portal-service.enabled': false,
    'network.connectivity-service.enabled': false,
  }
  const lines = Object.entries(preferences).map(([name, value]) => `user_pref("${name}", ${JSON.stringify(value)});`)
  return tempDir({ 'user.js': lines.join('\n') })
}

for (const [sandbox, expected] of Object.entries({ never: Object.keys(UPLOADS), always: [] })) {
  it(`in Firefox with sandbox ${sandbox}, script runs in: ${expected.join(', ') || 'nothing'}`, async (t) => {
    const ran = new Set()
    let isLoaded = false
    const { port } = await start(t, async (app) => {
      const open = (key) => UPLOADS[key] && bufferContent(UPLOADS[key][1], { type: UPLOADS[key][0] })
      await app.register(serveContent, { prefix: '/uploads', store: { open }, sandbox })
      app.get('/', (_, reply) => reply.type('text/html').send(FRAMES))
      app.get('/ran/:name', ({ params }) => ran.add(params.name).size)
      app.get('/loaded', () => {
        isLoaded = true
        return ''
      })
    })
    const home = await profile(t)
    const flags = ['--headless', '--no-remote', '--profile', home, `http://127.0.0.1:${port}/`]
    launch(t, process.env.FIREFOX ?? 'firefox-esr', flags, { env: { HOME: home } })
    await until(() => isLoaded && ran.size >= expected.length, 120_000)
    assert.deepEqual([...ran].sort(), expected)
  })
}

import assert from 'node:assert/strict'
import fs from 'node:fs'
import path from 'node:path'
import { it } from 'node:test'
import { TEN, tempDir } from '../support/app.ts'
import { ask, assertWhole } from '../support/client.ts'
import { launchServer, PROJECT } from '../support/processes.ts'
import { make } from './producers.ts'

const EXPORTS = 'blobStore bufferContent cachedStore default directoryStore fileContent httpStore s3Store streamContent'

const APP = `
  const app = Fastify()
  app.register(serveContent, { root: 'public' })
  app.inject('/ten.txt').then(({ body }) => console.log(body, Object.keys(all).filter((name) => name !== '__esModule').join(' ')))`

const CONSUMER = {
  'package.json': '{ "private": true }',
  'public/ten.txt': TEN,
  'app.mjs': `import Fastify from 'fastify'\nimport serveContent, * as all from 'fastify-serve-content'${APP}`,
  'app.cjs': `const Fastify = require('fastify'), all = require('fastify-serve-content'), serveContent = all${APP}`,
  'typed.mts': `
    import Fastify from 'fastify'
    import serveContent, { blobStore, cachedStore, type Content, fileContent, httpStore, streamContent } from 'fastify-serve-content'
    const own: Content = { size: 1, read: () => new Uint8Array(1) }
    const app = Fastify()
    await app.register(serveContent, { store: cachedStore(httpStore('http://origin')), maxAge: '1d' })
    app.get('/a', (_, reply) => reply.sendContent(fileContent('a'), { download: true }))
    app.get('/b', async (_, reply) => reply.sendContent(blobStore('b').open('b')))
    app.get('/c', (_, reply) => reply.sendContent(streamContent(async function* () { yield 'c' })))
    await Fastify({ http2: true }).register(serveContent).get('/', (_, reply) => reply.sendContent(own))
    // @ts-expect-error
    app.get('/d', (_, reply) => reply.sendContent(own, { sandbox: 'sometimes' }))`,
}

/** A repository of the working tree as it is, with nothing built. */
async function repository() {
  const dir = tempDir()
  const files = await make(PROJECT, 'git', 'ls-files', '-z', '--cached', '--others', '--exclude-standard')
  for (const name of files.split('\0').filter((name) => name && fs.existsSync(path.join(PROJECT, name)))) {
    fs.cpSync(path.join(PROJECT, name), path.join(dir, name))
  }
  await make(
    dir,
    'sh',
    '-c',
    'git init -q && git add -A && git -c user.name=test -c user.email=test@example.test commit -qm test',
  )
  return dir
}

async function tarball() {
  const dir = await repository()
  await make(dir, 'npm', 'ci')
  await make(dir, 'npm', 'pack')
  return path.join(
    dir,
    fs.readdirSync(dir).find((name) => name.endsWith('.tgz')),
  )
}

for (const [name, source] of Object.entries({
  'npm pack': tarball,
  'a git URL': async () => `git+file://${await repository()}`,
})) {
  it(`an install from ${name} gives the plugin, its types and the command`, async (t) => {
    const cwd = tempDir(CONSUMER)
    await make(cwd, 'npm', 'install', await source(), '@types/node@20')
    for (const app of ['app.mjs', 'app.cjs'])
      assert.equal(await make(cwd, process.execPath, app), `${TEN} ${EXPORTS}\n`)
    await make(
      cwd,
      path.join(PROJECT, 'node_modules/.bin/tsc'),
      '--noEmit',
      '--strict',
      '--skipLibCheck',
      '--module',
      'nodenext',
      '--types',
      'node',
      'typed.mts',
    )
    assert.match(await make(cwd, 'npx', '--no', '--', 'fastify-serve-content', '--version'), /^\d+\.\d+\.\d+\n$/)
    const { port } = await launchServer(t, path.join(cwd, 'node_modules/.bin/serve-content'), ['public'], { cwd })
    assertWhole(await ask(port, '/ten.txt'), TEN)
  })
}

import assert from 'node:assert/strict'
import fs from 'node:fs'
import path from 'node:path'
import { it } from 'node:test'
import { TEN, tempDir } from '../support/app.ts'
import { ask, assertWhole } from '../support/client.ts'
import { launchServer, PROJECT } from '../support/processes.ts'
import { make } from './producers.ts'

const EXPORTS =
  'blobStore bufferContent cachedStore checkUpload concatContent default detectType directoryStore fileContent httpStore readRange s3Store signLink sliceContent streamContent toStream'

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
  'held.mts': `
    import { GetObjectCommand, S3Client } from '@aws-sdk/client-s3'
    import Fastify, { type FastifyRequest } from 'fastify'
    import serveContent, * as all from 'fastify-serve-content'
    declare const row: { type: string | null; name: string | null; size: number }, old: NodeJS.ReadableStream
    const client = new S3Client()
    const get = async () => (await client.send(new GetObjectCommand({ Bucket: 'b', Key: 'k' }))).Body
    const store = all.s3Store({ client, bucket: 'b' })
    const hint: all.ReadHint = { offset: 0 }
    const own: all.OwnContent = { ...row, read: get }
    const sources: all.Source[] = [
      own, old, get(), fetch('http://origin'), new ArrayBuffer(1), new Blob().stream(), { ...row, read: () => old },
      all.streamContent(old, row), all.streamContent(() => old), all.bufferContent('', row), all.fileContent('a', row),
      all.sliceContent(own, 0, 1), (context) => store.open('k', { ...context, hint, versionId: '1' }),
    ]
    const app = Fastify()
    app.get('/', (_, reply) => reply.sendContent(sources[0], { ...row, onDone: ({ bytes }, { ip }) => bytes + ip }))
    app.register(serveContent, { store: all.cachedStore({ open: () => own }), metadata: () => row })
    app.register(serveContent, { store: ({ params }: FastifyRequest<{ Params: { id: string } }>) => all.blobStore(params.id) })
    await all.blobStore('b').put('k', (await all.detectType(old)).stream, { ...row, accept: ({ from }) => from === 'bytes' })
    const bucket: all.S3Store = all.s3Store({ bucket: 'b' })
    await bucket.put('k', (await all.checkUpload(all.toStream(own), { accept: ['image/*'] })).stream, { maxSize: 9 })`,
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
    await make(cwd, 'npm', 'install', await source(), '@types/node@20', '@aws-sdk/client-s3')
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
      'held.mts',
    )
    assert.match(await make(cwd, 'npx', '--no', '--', 'fastify-serve-content', '--version'), /^\d+\.\d+\.\d+\n$/)
    const { port } = await launchServer(t, path.join(cwd, 'node_modules/.bin/serve-content'), ['public'], { cwd })
    assertWhole(await ask(port, '/ten.txt'), TEN)
  })
}

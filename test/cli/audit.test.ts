import assert from 'node:assert/strict'
import fs from 'node:fs'
import { buffer } from 'node:stream/consumers'
import { it } from 'node:test'
import { blobStore, toStream } from '../../src/index.ts'
import { linuxOnly, noise, PAGE, PNG, tempDir } from '../support/app.ts'
import { ask } from '../support/client.ts'
import { answer, startOrigin } from '../support/origin.ts'
import { COMMAND, installWithoutPeers, jsonLines, run, runCommand, startCommand, until } from '../support/processes.ts'

async function storeWithWrongTypes() {
  const dir = tempDir()
  const store = blobStore(dir)
  const lastModified = new Date('2020-01-01T00:00:00Z')
  await store.put('logo', PNG, { type: 'text/plain', name: 'ü.png', cacheControl: 'max-age=9', lastModified })
  await store.put('avatar.png', PAGE, { type: 'image/png' })
  await store.put('notes.md', '# a · b', { type: 'text/markdown' })
  await store.put('ascii.md', '# a', { type: 'text/markdown' })
  await store.put('noise', noise(900))
  return { dir, store, lastModified }
}

it('audit names the wrong types of a blob store, and --fix changes nothing but those', async () => {
  const { dir, store, lastModified } = await storeWithWrongTypes()
  const audit = await runCommand(['audit', dir])
  assert.deepEqual(audit.stdout.trim().split('\n').sort(), [
    'avatar.png\timage/png\ttext/html; charset=utf-8',
    'logo\ttext/plain\timage/png',
    'notes.md\ttext/markdown\ttext/markdown; charset=utf-8',
  ])
  assert.deepEqual([audit.code, audit.stderr], [1, '5 objects checked, 3 with a wrong type\n'])

  const fix = await runCommand(['audit', dir, '--fix', '--json'])
  const outcomes = Object.fromEntries(jsonLines(fix.stdout).map(({ key, fixed }) => [key, fixed]))
  assert.deepEqual([fix.code, outcomes], [1, { 'avatar.png': false, logo: true, 'notes.md': true }])
  await store.gc()
  const logo = await store.open('logo')
  assert.deepEqual(
    [logo.type, logo.name, logo.cacheControl, logo.lastModified, await buffer(toStream(logo))],
    ['image/png', 'ü.png', 'max-age=9', lastModified, PNG],
  )
  await store.delete('avatar.png')
  assert.deepEqual([(await runCommand(['audit', dir])).code, (await store.verify()).damage], [0, []])
})

it('add makes no folder of a URL', async () => {
  const cwd = tempDir({ a: PNG })
  for (const target of ['gs://bucket', 's3:/bucket', 'https://example.test/']) {
    assert.equal((await runCommand(['add', target, 'a'], { cwd })).code, 2)
  }
  assert.deepEqual(fs.readdirSync(cwd), ['a'])
})

it('add names the packages that writing to a bucket needs', async (t) => {
  const { url, requests } = await startOrigin(t, (_request, response) => response.end())
  const args = [installWithoutPeers(tempDir()), 'add', 's3://bucket', tempDir({ a: PNG }), '--s3-endpoint', url]
  const { code, stderr } = await run(process.execPath, args)
  assert.match(stderr, /npm install @aws-sdk\/client-s3 @aws-sdk\/lib-storage/)
  assert.deepEqual([code, requests], [1, []])
})

it('audit shows its progress on a terminal, and reports an object that it cannot read', linuxOnly, async (t) => {
  const { url } = await startOrigin(t, (request, response) => {
    const contents = ['slow', 'forbidden'].map((key) => `<Contents><Key>${key}</Key><Size>1</Size></Contents>`)
    if (request.url.includes('list-type')) response.end(`<ListBucketResult>${contents.join('')}</ListBucketResult>`)
    else if (request.url.endsWith('forbidden')) response.writeHead(403).end()
    // The object is slow, because the command shows progress only after some real time has passed.
    else setTimeout(() => answer(request, response, PNG, { 'content-type': 'image/png' }), 1000)
  })
  const command = `${process.execPath} ${COMMAND} audit s3://bucket --s3-endpoint ${url}`
  const { code, stdout } = await run('script', ['-qec', command, '/dev/null'], { env: { TERM: 'xterm' } })
  assert.match(stdout, /\[ *<=> *\] {2}\d objects/)
  assert.match(stdout, /cannot read "forbidden".*2 objects checked, 0 with a wrong type, 1 unreadable/s)
  assert.equal(code, 1)
})

it('--stored-type checks the types of a source, and --type says when it needs that', async (t) => {
  const { dir } = await storeWithWrongTypes()
  const checking = await startCommand(t, [dir, '--type', 'js=text/javascript', '--stored-type', 'CHECK'])
  assert.equal((await ask(checking.port, '/logo')).type, 'image/png')
  const trusting = await startCommand(t, [dir, '--type', 'js=text/javascript'])
  assert.equal((await ask(trusting.port, '/logo')).type, 'text/plain')
  await until(() => /--type has no effect on objects that have a stored type/.test(trusting.stderr))
  assert.equal(checking.stderr, '')
})

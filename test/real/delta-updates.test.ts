// Updaters that fetch only the changed blocks of a file, each with its own parser of multipart/byteranges.
import assert from 'node:assert/strict'
import { createHash } from 'node:crypto'
import fs from 'node:fs'
import http from 'node:http'
import { createRequire } from 'node:module'
import path from 'node:path'
import { it } from 'node:test'
import { KiB, noise, tempDir } from '../support/app.ts'
import { bytesOf, startLogged } from './gateway.ts'
import { make } from './producers.ts'

const BLOCK = 4 * KiB
const OLD = noise(1024 * BLOCK)
const NEW = Buffer.from(OLD)
for (let block = 0; block < 1024; block += 7) noise(8, block + 1).copy(NEW, block * BLOCK + 100)

async function assertFetchedInParts(requestsFor) {
  const requests = await requestsFor('/new')
  assert.ok(requests.some(({ range, status }) => status === 206 && range.includes(',')))
  assert.ok(bytesOf(requests) < NEW.length / 4)
}

it('zsync updates a file', async (t) => {
  const [root, cwd] = [tempDir({ new: NEW }), tempDir({ old: OLD })]
  await make(root, 'zsyncmake', '-u', 'new', 'new')
  const { url, requestsFor } = await startLogged(t, root)
  // If zsync cannot parse an answer, it asks again for ever.
  await make(cwd, 'env', '-u', 'http_proxy', 'timeout', '20', 'zsync', '-q', '-i', 'old', `${url}/new.zsync`)
  assert.ok(fs.readFileSync(path.join(cwd, 'new')).equals(NEW))
  await assertFetchedInParts(requestsFor)
})

function blockMapOf(bytes) {
  const blocks = Array.from({ length: bytes.length / BLOCK }, (_, at) => bytes.subarray(at * BLOCK, (at + 1) * BLOCK))
  const checksums = blocks.map((block) => createHash('sha256').update(block).digest('base64'))
  return { version: '2', files: [{ name: 'file', offset: 0, checksums, sizes: blocks.map(() => BLOCK) }] }
}

it("electron-updater's differential downloader updates a file", async (t) => {
  const cwd = tempDir({ old: OLD, 'package.json': '{}' })
  await make(cwd, 'npm', 'install', '--no-audit', '--prefer-offline', '--ignore-scripts', 'electron-updater@6')
  const load = createRequire(`${cwd}/`)
  const { CancellationToken, HttpExecutor } = load('builder-util-runtime')
  const { GenericDifferentialDownloader } = load(
    'electron-updater/out/differentialDownloader/GenericDifferentialDownloader',
  )
  // Electron's own executor differs only in making its requests with Chromium.
  const executor = Object.assign(new HttpExecutor(), { createRequest: http.request })
  const { url, requestsFor } = await startLogged(t, tempDir({ new: NEW }))
  const file = { size: NEW.length, sha512: createHash('sha512').update(NEW).digest('base64') }
  await new GenericDifferentialDownloader(file, executor, {
    newUrl: new URL(`${url}/new`),
    oldFile: path.join(cwd, 'old'),
    newFile: path.join(cwd, 'new'),
    isUseMultipleRangeRequest: true,
    cancellationToken: new CancellationToken(),
    logger: { info() {}, warn: assert.fail, error: assert.fail },
  }).download(blockMapOf(OLD), blockMapOf(NEW))
  assert.ok(fs.readFileSync(path.join(cwd, 'new')).equals(NEW))
  await assertFetchedInParts(requestsFor)
})

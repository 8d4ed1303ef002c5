import assert from 'node:assert/strict'
import fs from 'node:fs'
import path from 'node:path'
import { it } from 'node:test'
import { MiB, noise, tempDir } from '../support/app.ts'
import { bytesOf, startLogged } from './gateway.ts'
import { longVideo, make } from './producers.ts'

const LARGE = noise(64 * MiB)
const root = tempDir({ large: LARGE })
const DIRECT = { curl: ['--noproxy', '*'], aria2c: ['--no-conf', '--no-proxy=127.0.0.1'] }

it('curl -C - resumes, and finds nothing left to do the second time', async (t) => {
  const { url, requestsFor } = await startLogged(t, root)
  const cwd = tempDir({ large: LARGE.subarray(0, 12_345_678) })
  for (const _ of [1, 2]) await make(cwd, 'curl', ...DIRECT.curl, '-sS', '-C', '-', '-O', `${url}/large`)
  assert.ok(fs.readFileSync(path.join(cwd, 'large')).equals(LARGE))
  assert.deepEqual(
    (await requestsFor('/large')).map(({ range, status }) => [range, status]),
    [
      ['bytes=12345678-', 206],
      [`bytes=${LARGE.length}-`, 416],
    ],
  )
})

it('aria2 downloads on 8 connections', async (t) => {
  const { url, requestsFor } = await startLogged(t, root)
  const cwd = tempDir()
  // Without a limit, the first connection may be done before the others have begun.
  await make(cwd, 'aria2c', ...DIRECT.aria2c, '-x8', '-s8', '-k1M', '--max-download-limit=30M', '-q', `${url}/large`)
  assert.ok(fs.readFileSync(path.join(cwd, 'large')).equals(LARGE))
  assert.ok((await requestsFor('/large')).length >= 8)
})

it('ffprobe reads an MP4 whose index is at the end', async (t) => {
  await longVideo(root, 'movie')
  const movie = fs.readFileSync(path.join(root, 'movie'))
  assert.ok(movie.lastIndexOf('moov') > movie.length * 0.99)
  const { url, requestsFor } = await startLogged(t, root)
  const { format } = JSON.parse(
    await make(root, 'ffprobe', '-v', 'error', '-show_format', '-of', 'json', `${url}/movie`),
  )
  assert.equal(Number(format.duration), 60)
  assert.ok(bytesOf(await requestsFor('/movie')) < movie.length)
})

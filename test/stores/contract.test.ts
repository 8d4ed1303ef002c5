import assert from 'node:assert/strict'
import { it } from 'node:test'
import { blobStore, bufferContent, cachedStore, directoryStore, httpStore, s3Store } from '../../src/index.ts'
import { KiB, serve, settleFiles, tempDir } from '../support/app.ts'
import { objectsUnder, startOrigin } from '../support/origin.ts'
import { OBJECTS, storeContract } from '../support/store-contract.ts'

const folder = tempDir(OBJECTS)
const blobs = tempDir()
for (const [key, bytes] of Object.entries(OBJECTS)) await blobStore(blobs).put(key, bytes)

const origin = async (t, headers) => `${(await startOrigin(t, objectsUnder('/base/', OBJECTS, headers))).url}/base`
const remote = { browses: false }

storeContract('directoryStore', () => directoryStore(folder))
storeContract('directoryStore, caching', (t) => {
  settleFiles(t)
  return directoryStore(folder)
})
storeContract('directoryStore with all limits at 0', () =>
  directoryStore(folder, { cacheSize: 0, maxOpenFiles: 0, bufferPoolSize: 0 }),
)
storeContract('blobStore', () => blobStore(blobs))
storeContract('httpStore', async (t) => httpStore(await origin(t)), remote)
storeContract('httpStore on one connection', async (t) => httpStore(await origin(t), { connections: 1 }), remote)
storeContract(
  's3Store',
  async (t) => s3Store({ endpoint: new URL(await origin(t)).origin, bucket: 'base', credentials: false }),
  remote,
)
storeContract('cachedStore over a folder', () => cachedStore(directoryStore(folder)))
storeContract('cachedStore, revalidating', async (t) => cachedStore(httpStore(await origin(t))), remote)
storeContract(
  'cachedStore on disk',
  async (t) => {
    const inner = httpStore(await origin(t, { 'cache-control': 'max-age=60' }))
    return cachedStore(inner, { cacheSize: 100 * KiB, dir: tempDir() })
  },
  remote,
)
storeContract(
  'cachedStore, too small for its objects',
  async (t) => cachedStore(httpStore(await origin(t, { 'cache-control': 'max-age=60' })), { cacheSize: 300 * KiB }),
  remote,
)

it("a user's own cache and store get what ours do from the fields of their errors", async (t) => {
  const failure = (fields) => Object.assign(new Error('failed'), { statusCode: 502 }, fields)
  const statusWith = async (fields) => {
    const open = async (key, { cachedOnly }) => {
      if (!cachedOnly) throw failure(fields)
      return key === 'a.html' ? bufferContent('cached') : undefined
    }
    const { ask } = await serve(t, { store: { open }, extensions: 'html' })
    return [(await ask('/a')).status, (await ask('/b')).status]
  }
  assert.deepEqual(await statusWith({ fromCache: true }), [200, 502])
  assert.deepEqual(await statusWith({ fromCache: true, refused: true }), [502, 502])
  assert.deepEqual(await statusWith({}), [502, 502])

  let opens = 0
  const changing = () =>
    ++opens < 3 ? Promise.reject(failure({ code: 'FST_CONTENT_ORIGIN_CHANGED' })) : bufferContent('a')
  assert.equal((await (await serve(t, { store: { open: changing } })).ask('/a')).status, 200)
})

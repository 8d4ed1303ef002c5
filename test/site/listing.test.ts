import assert from 'node:assert/strict'
import http2 from 'node:http2'
import { it } from 'node:test'
import { serve, tempDir } from '../support/app.ts'
import { rawRequest } from '../support/client.ts'
import { until } from '../support/processes.ts'

const NAVIGATING = { accept: 'text/html', 'sec-fetch-mode': 'navigate' }
const linksOf = ({ text }) => [...text.matchAll(/href="([^"]*)"/g)].map(([, href]) => href.replaceAll('&amp;', '&'))
const nameAt = (index) => String(index).padStart(7, '0')

/** A folder of `count` files, whose sizes and dates run in other orders than their names. */
function storeOf(count, { failsAt, name = nameAt } = {}) {
  const store = {
    reading: 0,
    open: () => undefined,
    async *browse(_, { after = '' }) {
      store.reading++
      try {
        for (let index = 0; index < count; index++) {
          if (index === failsAt) throw new Error('the store is down')
          if (name(index) > after) yield { name: name(index), size: index % 7, lastModified: new Date(1e12 - index) }
        }
      } finally {
        store.reading--
      }
    },
  }
  return store
}
const mirror = (t, store) => serve(t, { store, list: true, listFormat: 'html', zipFolders: true })

async function allPages(ask, query) {
  const names = []
  for (let next = query; next !== undefined; ) {
    const links = linksOf(await ask(`/${next}`, NAVIGATING))
    names.push(...links.flatMap((link) => /^\.\/(\d+)$/.exec(link)?.[1] ?? []))
    next = links.find((link) => link.startsWith('?after='))
  }
  return names
}

it('a tool gets all of a long listing, and a browser its pages', async (t) => {
  const all = Array.from({ length: 2500 }, (_, index) => nameAt(index))
  const { ask } = await mirror(t, storeOf(2500))
  assert.deepEqual(linksOf(await ask('/')), all)
  assert.equal(linksOf(await ask('/', { accept: 'application/x-simple, text/html; q=0.01' })).length, 2501)
  assert.equal(linksOf(await ask('/', NAVIGATING)).at(-1), '?after=0000999')
  assert.equal(linksOf(await ask('/?after=0000099')).at(-1), '?after=0001099')
  assert.deepEqual(await allPages(ask, ''), all)
  assert.match((await ask('/')).headers.vary, /Sec-Fetch-Mode/)
})

it('a listing that cannot be whole never looks whole', async (t) => {
  const { ask } = await mirror(t, storeOf(9000, { failsAt: 8000 }))
  const { status, complete } = await ask('/')
  assert.deepEqual([status, complete], [200, false])
  assert.equal((await ask('/?sort=size')).status, 500)
})

it('a listing stops when its client has left', async (t) => {
  const store = storeOf(900_000, { name: (index) => nameAt(index).padEnd(200, 'x') })
  const socket = rawRequest((await mirror(t, store)).port, '/')
  await until(() => store.reading === 1)
  socket.destroy()
  await until(() => store.reading === 0)
})

it('a tool gets bare names, and no link but those of the entries', async (t) => {
  const root = tempDir({ "a/b/it's": '', 'a/b/c:d/e': '' })
  const { ask } = await serve(t, { root, list: true, listFormat: 'html', zipFolders: true })
  assert.deepEqual(linksOf(await ask('/a/b/')), ['c%3Ad/', 'it%27s'])
  assert.deepEqual(linksOf(await ask('/a/b/', NAVIGATING)), [
    './../../',
    './../',
    './c%3Ad/',
    './it%27s',
    './?download=zip',
  ])
})

it('the page is sorted and filtered across all of its pages, and JSON is not', async (t) => {
  const all = Array.from({ length: 3500 }, (_, index) => nameAt(index))
  const { ask } = await mirror(t, storeOf(3500))
  const bySize = all.toSorted((a, b) => (a % 7) - (b % 7))
  assert.deepEqual(await allPages(ask, '?sort=size'), bySize)
  assert.deepEqual(await allPages(ask, '?sort=-size'), bySize.toReversed())
  assert.deepEqual(await allPages(ask, '?sort=-name'), all.toReversed())
  const withOne = all.filter((name) => name.includes('1'))
  assert.deepEqual(await allPages(ask, '?filter=1'), withOne)
  assert.deepEqual(await allPages(ask, '?filter=1&sort=date'), withOne.toReversed())
  assert.deepEqual((await ask('/?filter=1&sort=-name', { accept: 'application/json' })).json.files, all.slice(0, 1000))
  assert.doesNotMatch((await ask('/?filter=%22%3E%3Cb%3E', NAVIGATING)).text, /<b>/)
})

it("one connection's unread listings keep no other client from one", async (t) => {
  const store = storeOf(20_000)
  const { ask, port } = await serve(t, { store, list: true, listFormat: 'html' }, { http2: true })
  const session = http2.connect(`http://127.0.0.1:${port}`).on('error', () => {})
  t.after(() => session.destroy())
  let answered = 0
  for (let count = 0; count < 40; count++) {
    const stream = session.request({ ':path': '/' }).on('error', () => {})
    stream.on('response', () => answered++).pause()
  }
  await until(() => answered === 8)
  assert.equal(linksOf(await ask('/')).length, 20_000)
  assert.equal(answered, 8)
  session.destroy()
})

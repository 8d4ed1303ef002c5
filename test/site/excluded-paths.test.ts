import assert from 'node:assert/strict'
import fs from 'node:fs'
import { join, posix } from 'node:path'
import { describe, it } from 'node:test'
import { gzipSync } from 'node:zlib'
import { directoryStore, httpStore } from '../../src/index.ts'
import { EXCLUDED_PATHS } from '../../src/site/options.ts'
import { serve, tempDir } from '../support/app.ts'
import { answer, startOrigin } from '../support/origin.ts'

const excluding = (...paths) => ({ [EXCLUDED_PATHS]: () => paths })
const FILES = {
  'staff/index.html': 'SECRET',
  'staff/plan.html': 'SECRET',
  'staff/plan.html.gz': gzipSync('SECRET'),
  'docs/v2/a.txt': 'SECRET',
  'docs/v1/a.txt': 'public',
  'staffing/a.txt': 'public',
  'staff.html': 'public',
  'page.txt': 'public',
}

function folderWithLinks(files, links) {
  const root = tempDir(files)
  for (const [name, target] of Object.entries(links)) fs.symlinkSync(target, join(root, name))
  return root
}

async function assertNotFound(ask, paths, headers) {
  for (const path of paths) {
    const { status, text } = await ask(path, headers)
    assert.equal(status, 404, path)
    assert.doesNotMatch(text, /SECRET/, path)
  }
}

for (const siteFiles of [false, true]) {
  describe(`the paths of nested sites, ${siteFiles ? 'with' : 'without'} siteFiles`, () => {
    const options = { ...excluding('staff', 'docs/v2'), siteFiles, extensions: 'html', preCompressed: true }

    it('are not found, unlike names that only begin the same', async (t) => {
      const { ask } = await serve(t, { root: tempDir(FILES), ...options, list: true, fallback: 'page.txt' })
      const paths = ['/staff', '/staff/', '/staff/plan', '/staff/none', '/staff%2Fplan', '/docs/v2/a.txt', '/docs//v2/']
      await assertNotFound(ask, paths, { accept: 'text/html', 'accept-encoding': 'gzip' })
      for (const path of ['/staff.html', '/staffing/a.txt', '/docs/v1/a.txt']) {
        assert.equal((await ask(path)).text, 'public', path)
      }
    })

    it('are not reached through symbolic links, listings or ZIPs', async (t) => {
      const links = { team: 'staff', 'plan.txt': 'staff/plan.html', 'page.txt.gz': 'staff/plan.html.gz', d: 'docs' }
      const root = folderWithLinks(FILES, links)
      const { ask } = await serve(t, { root, ...options, list: true, zipFolders: true })
      await assertNotFound(ask, ['/team', '/team/', '/team/plan', '/plan.txt', '/team/?download=zip', '/d/v2/a.txt'])
      assert.equal((await ask('/page.txt', { 'accept-encoding': 'gzip' })).text, 'public')
      assert.deepEqual((await ask('/')).json, { dirs: ['d', 'docs', 'staffing'], files: ['page.txt', 'staff.html'] })
      assert.deepEqual((await ask('/d/')).json.dirs, ['v1'])
      const { text } = await ask('/?download=zip')
      assert.match(text, /docs\/v1\/a\.txt/)
      assert.doesNotMatch(text, /SECRET|staff\/|team|plan|v2\//)
    })

    it('are not shown as the fallback or the not-found page', async (t) => {
      const root = folderWithLinks(FILES, { 'linked.html': 'staff/plan.html' })
      for (const page of ['staff/plan.html', 'linked.html']) {
        const { ask } = await serve(t, { root, ...options, fallback: page, notFound: page })
        await assertNotFound(ask, ['/none', '/staff/none'], { accept: 'text/html' })
      }
    })

    it('are not found under any spelling that a lenient origin accepts', async (t) => {
      const origin = await startOrigin(t, (request, response) => {
        const lenient = decodeURIComponent(request.url)
          .replaceAll('\\', '/')
          .replace(/(;[^/]*|(?<=\w)[. ]+)\//g, '/')
        const path = posix.normalize(lenient).toLowerCase().normalize()
        if (/^\/(staff|café)\/a$/.test(path)) answer(request, response, 'SECRET')
        else response.writeHead(404).end()
      })
      const spellings = [
        '/STAFF/a',
        '/staff%5Ca',
        '/staff;x/a',
        '/staff./a',
        '/staff%20/a',
        '/cafe%CC%81/a',
        '/CAF%C3%89/a',
      ]
      const open = await serve(t, { store: httpStore(origin.url), siteFiles })
      for (const path of spellings) assert.equal((await open.ask(path)).text, 'SECRET', path)
      const { ask } = await serve(t, { store: httpStore(origin.url), siteFiles, ...excluding('Staff', 'café') })
      await assertNotFound(ask, [...spellings, '//staff/a', '/./staff/a', '/x/../staff/a', '/x/..%2Fstaff%2Fa'])
    })
  })
}

describe('the paths of nested sites', () => {
  it('are no target of a rewrite and no error page, whatever the rules exempt', async (t) => {
    const _redirects = [
      '/staff/* 200!',
      '/fixed /staff/plan.html 200',
      '/team/* /staff/:splat 200',
      '/linked /link.html 200!',
      '/lost /staff/plan.html 404!',
      '/closed /link.html 403!',
    ].join('\n')
    const root = folderWithLinks({ ...FILES, _redirects }, { 'link.html': 'staff/plan.html' })
    const { ask } = await serve(t, { root, siteFiles: true, ...excluding('staff') })
    await assertNotFound(ask, ['/staff/plan.html', '/fixed', '/team/plan.html', '/team/', '/linked', '/lost'])
    const { status, text } = await ask('/closed')
    assert.equal(status, 403)
    assert.doesNotMatch(text, /SECRET/)
  })

  it('cover a file and its precompressed copies', async (t) => {
    const root = tempDir({ 'report.csv': 'SECRET', 'report.csv.gz': gzipSync('SECRET'), 'report.csv2': '' })
    const { ask } = await serve(t, { root, list: true, ...excluding('report.csv') })
    await assertNotFound(ask, ['/report.csv', '/report.csv.gz'])
    assert.deepEqual((await ask('/')).json.files, ['report.csv2'])
  })

  it('cover what they lead to if they are links themselves', async (t) => {
    const outside = tempDir({ 'a.txt': 'SECRET' })
    const links = { staff: 'private', team: 'staff', far: outside, near: 'far', loop: '.' }
    const root = folderWithLinks({ 'private/a.txt': 'SECRET', 'a.txt': 'public' }, links)
    const { ask } = await serve(t, { root, allowOutsideLinks: true, ...excluding('staff', 'far', 'loop') })
    await assertNotFound(ask, ['/private/a.txt', '/team/a.txt', '/near/a.txt', '/loop/a.txt'])
    assert.equal((await ask('/a.txt')).text, 'public')
  })

  it('hold in every store of a list, and for links between the stores', async (t) => {
    const previous = tempDir(FILES)
    const current = folderWithLinks({}, { old: join(previous, 'staff') })
    const store = [directoryStore(current, { allowOutsideLinks: true }), directoryStore(previous)]
    const { ask } = await serve(t, { store, ...excluding('staff') })
    await assertNotFound(ask, ['/staff/plan.html', '/old/plan.html'])
  })

  it('may differ by host, and leave the rule files as they were without siteFiles', async (t) => {
    const root = tempDir({ ...FILES, _headers: 'plain file' })
    const { ask } = await serve(t, { root, [EXCLUDED_PATHS]: ({ host }) => (host === 'a.test' ? ['staff'] : []) })
    await assertNotFound(ask, ['/staff/'], { host: 'a.test' })
    assert.equal((await ask('/staff/', { host: 'b.test' })).text, 'SECRET')
    assert.equal((await ask('/_headers', { host: 'a.test' })).text, 'plain file')
  })
})

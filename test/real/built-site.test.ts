// A site that Hugo has built, with guards, served by the command behind nginx's cache.
import assert from 'node:assert/strict'
import fs from 'node:fs'
import { it } from 'node:test'
import { tempDir } from '../support/app.ts'
import { ask } from '../support/client.ts'
import { freePort, launch, run, startCommand, waitForPort } from '../support/processes.ts'

const page = (text, more = '') => `---\ntitle: A page\n${more}---\n${text}`
const project = tempDir({
  'config.toml': 'baseURL = "/"\ndisableKinds = ["taxonomy", "term", "RSS", "sitemap"]',
  'layouts/_default/single.html': '<!doctype html>{{ .Content }}',
  'layouts/_default/list.html': '<!doctype html>list',
  'layouts/404.html': '<!doctype html>lost',
  'content/about.md': page('open'),
  'content/staff/plan.md': page('SECRET'),
  'content/old.md': page('WITHDRAWN'),
  'static/_headers': '/*\n  Keep-Alive: timeout=5\n/staff/*\n  Basic-Auth: ann:tulip\n  X-Accel-Expires: 60',
  'static/_redirects': '/old/index.html /404.html 410!\n/index.html / 301!',
})
assert.equal((await run('hugo', ['--quiet'], { cwd: project })).code, 0)

async function behindNginx(t, upstream) {
  const [dir, port] = [tempDir(), await freePort()]
  const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map(
    (kind) => `${kind}_temp_path ${dir}/${kind};`,
  )
  fs.writeFileSync(
    `${dir}/nginx.conf`,
    `daemon off; master_process off; pid ${dir}/pid; events {}
    http { access_log off; ${temporary.join(' ')} proxy_cache_path ${dir}/cache keys_zone=all:1m;
      server { listen 127.0.0.1:${port}; add_header X-Cache $upstream_cache_status;
        location / { proxy_cache all; proxy_pass ${upstream}; } } }`,
  )
  launch(t, 'nginx', ['-e', 'stderr', '-c', `${dir}/nginx.conf`], { env: { PATH: `${process.env.PATH}:/usr/sbin` } })
  await waitForPort(port)
  return port
}

it("keeps a built site's guarded pages from visitors, and from nginx's cache", async (t) => {
  const { url } = await startCommand(t, [`${project}/public`, '--site', '--zip-folders', '--max-age', '1h'])
  const port = await behindNginx(t, url)
  const authorized = { authorization: `Basic ${btoa('ann:tulip')}` }
  assert.match((await ask(port, '/staff/plan/', authorized)).text, /SECRET/)
  for (const path of ['/staff/plan/', '/staff/plan/index.html', '/old/', '/old/index', '/?download=zip', '/_headers']) {
    const { text, headers } = await ask(port, path)
    assert.doesNotMatch(text + JSON.stringify(headers), /SECRET|WITHDRAWN|tulip/, path)
  }
  const cacheStatusOf = async (headers) => (await ask(port, '/about/', headers)).headers['x-cache']
  assert.deepEqual(
    [await cacheStatusOf(authorized), await cacheStatusOf(), await cacheStatusOf()],
    ['MISS', 'MISS', 'HIT'],
  )
  assert.deepEqual([(await ask(port, '/')).status, (await ask(port, '/absent')).text], [200, '<!doctype html>lost'])
})

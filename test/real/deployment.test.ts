// Runs the commands of docs/deployment.md. Paths, ports and the bucket are this test's own, and it plays systemd's part.
import assert from 'node:assert/strict'
import fs from 'node:fs'
import path from 'node:path'
import { it } from 'node:test'
import { PAGE, TEN, tempDir } from '../support/app.ts'
import { objectsUnder, startOrigin } from '../support/origin.ts'
import { COMMAND, freePort, jsonLines, launch, PROJECT, run, until, waitForPort } from '../support/processes.ts'
import { certify } from '../support/tls.ts'

const page = fs.readFileSync(path.join(PROJECT, 'docs/deployment.md'), 'utf8')

it('the deployment page leads to a gateway that serves, reloads, purges and stops', async (t) => {
  const bucket = await startOrigin(t, objectsUnder('/media/public/', { 'movie.mp4': TEN }))
  const dir = tempDir({
    'www/about.html': PAGE,
    'keys.txt': 'a\nb\n',
    credentials: '[media]\naws_access_key_id = MEDIA\naws_secret_access_key = secret',
  })
  const [, cert, , key] = certify(dir, 'media.example.org')
  fs.renameSync(cert, `${dir}/fullchain.pem`)
  fs.renameSync(key, `${dir}/privkey.pem`)
  const [port, admin] = [await freePort(), await freePort()]
  const local = page
    .replaceAll('/opt/serve-content/node_modules/.bin/serve-content', COMMAND)
    .replaceAll('/etc/serve-content', dir)
    .replace('/var/cache/serve-content', `${dir}/cache`)
    .replace('/srv/www', `${dir}/www`)
    .replace('host: 0.0.0.0\nport: 443', `host: 127.0.0.1\nport: ${port}`)
    .replaceAll('9090', admin)
    .replaceAll('sudo ', '')
  const blocks = (language) =>
    [...local.matchAll(new RegExp(`\`\`\`${language}\n(.*?)\`\`\``, 'gs'))].map(([, text]) => text)
  const [[config], [unit], [, trying, , purging]] = ['yaml', 'ini', 'sh'].map(blocks)
  const setting = (name) => new RegExp(`^${name}=(.*)`, 'm').exec(unit)[1]
  const env = { AWS_ENDPOINT_URL: bucket.url, HOME: dir }
  const shell = async (script, more) => {
    const curl = `curl() { command curl --noproxy '*' --cacert fullchain.pem --connect-to :443:127.0.0.1:${port} "$@"; }`
    const { code, stdout, stderr } = await run('sh', ['-ec', `${curl}\n${script}`], {
      cwd: dir,
      env: { ...env, ...more },
    })
    assert.equal(code, 0, stderr)
    return stdout
  }
  fs.writeFileSync(`${dir}/gateway.yaml`, config)
  fs.writeFileSync(`${dir}/serve-content.service`, unit)
  const verified = await run('systemd-analyze', ['verify', `${dir}/serve-content.service`])
  assert.deepEqual([verified.code, verified.stderr.match(/.*serve-content.*/g)], [0, null])
  assert.ok(page.includes(fs.readFileSync(path.join(PROJECT, 'examples/serve-content.service'), 'utf8')))

  const [checking, asking] = trying.split(/^systemctl enable.*\n/m)
  assert.equal((await shell(checking)).match(/is ready/g).length, 2)
  const server = launch(t, 'sh', ['-c', `${setting('Environment')} exec ${setting('ExecStart')}`], { env })
  await waitForPort(admin)
  assert.match(await shell(asking), /^HTTP\/2 200.*^cache-status: serve-content; hit/ms)
  assert.match(bucket.requests.at(-1).headers.authorization, /Credential=MEDIA/)
  assert.equal(await shell('curl -sk https://pr-1.preview.example.org/about'), PAGE)
  await shell(setting('ExecReload'), { MAINPID: server.child.pid })
  await until(() => jsonLines(server.stderr).some(({ msg }) => msg === 'reloaded'))
  assert.equal(await shell(purging), 'purged 1\npurged 0\npurged 0\n')
  server.child.kill('SIGTERM')
  assert.deepEqual(await server.exit, [0, null])
  assert.equal(jsonLines(server.stdout).length, server.stdout.split('\n').length - 1)
})

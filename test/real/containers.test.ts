// Runs examples/Dockerfile and examples/kubernetes.yaml without a container engine. The Dockerfile's commands fill a
// folder, with this machine's system and Node.js in place of the base image. Each pod runs in that folder as process 1,
// with the manifest's user and mounts. The ports, the loopback addresses and the origin are this test's own.
import assert from 'node:assert/strict'
import { once } from 'node:events'
import fs from 'node:fs'
import http from 'node:http'
import path from 'node:path'
import { buffer } from 'node:stream/consumers'
import { it } from 'node:test'
import { parse, parseAllDocuments } from 'yaml'
import { toBytes, toDurationMs } from '../../src/cli/arguments.ts'
import { MiB, noise, tempDir } from '../support/app.ts'
import { answer, startOrigin } from '../support/origin.ts'
import { COMMAND, freePort, jsonLines, launch, PROJECT, run, until } from '../support/processes.ts'
import { make } from './producers.ts'

const read = (name) => fs.readFileSync(path.join(PROJECT, name), 'utf8')
const INSTRUCTIONS = [
  ...read('examples/Dockerfile')
    .replaceAll('\\\n', '')
    .matchAll(/^([A-Z]+) (.*)/gm),
].map(([, name, text]) => [name, text])
const [configMap, deployment, service, headless] = parseAllDocuments(read('examples/kubernetes.yaml')).map((document) =>
  document.toJS(),
)
const pod = deployment.spec.template.spec
const [container] = pod.containers
const settings = parse(configMap.data['gateway.yaml'])
const SECRETS = { 'serve-content': { 'purge-token': 'a-token' } }

const unshared = await run('unshare', ['--mount', '--pid', '--fork', 'true'])
const noNamespaces = unshared.code !== 0 && `cannot make namespaces: ${unshared.stderr.trim()}`

const portNamed = (name) => container.ports.find((port) => port.name === name).containerPort
const volumeOf = (mount) => pod.volumes.find(({ name }) => name === mount.name)
const seconds = (name) => toDurationMs(name, settings[name]) / 1000
const quantity = (text) => toBytes('a quantity', `${text}B`)

it('the settings of the manifest fit each other', () => {
  const { readinessProbe, livenessProbe, resources, securityContext } = container
  assert.ok(seconds('drain-delay') + seconds('grace') + 5 < pod.terminationGracePeriodSeconds)
  assert.ok(readinessProbe.periodSeconds * readinessProbe.failureThreshold < seconds('drain-delay'))
  assert.ok(livenessProbe.periodSeconds * (livenessProbe.failureThreshold - 1) >= pod.terminationGracePeriodSeconds)

  const { workers = 1 } = settings
  const cache = volumeOf(container.volumeMounts.find(({ mountPath }) => mountPath === settings['cache-dir']))
  assert.ok(toBytes('', settings['cache-dir-size']) * (1 + workers / 10) < quantity(cache.emptyDir.sizeLimit))
  assert.ok(quantity(cache.emptyDir.sizeLimit) <= quantity(resources.requests['ephemeral-storage']))
  assert.ok(workers * (toBytes('', settings['cache-size']) + 328 * MiB) < quantity(resources.limits.memory))

  for (const { spec } of [service, headless]) assert.deepEqual(spec.selector, deployment.spec.template.metadata.labels)
  const targets = ({ spec }) => spec.ports.map(({ targetPort }) => portNamed(targetPort))
  assert.deepEqual([targets(service), targets(headless)], [[settings.port], [settings['metrics-port']]])
  assert.deepEqual([headless.spec.clusterIP, headless.spec.publishNotReadyAddresses], ['None', true])
  assert.deepEqual([pod.securityContext.runAsNonRoot, securityContext.readOnlyRootFilesystem], [true, true])
  assert.ok(read('examples/Dockerfile').includes(`-t ${container.image} `))
})

/** Follows the Dockerfile in a new folder, and returns that with the settings of the image. */
async function buildImage() {
  const [root, context] = [tempDir(), tempDir()]
  fs.chmodSync(root, 0o755)
  await make(PROJECT, 'npm', 'pack', '--ignore-scripts', '--pack-destination', context)
  const image = { root, workdir: '/', env: { PATH: '/node:/usr/sbin:/usr/bin:/sbin:/bin' } }
  const shell = (script) => make(root + image.workdir, 'sh', '-ec', script)
  for (const [name, text] of INSTRUCTIONS) {
    if (name === 'WORKDIR') {
      image.workdir = text
      fs.mkdirSync(root + text, { recursive: true })
    } else if (name === 'ENV') {
      const [variable, value] = text.split('=')
      image.env[variable] = value.replace('$PATH', image.env.PATH)
    } else if (name === 'COPY') await shell(`cp ${context}/${text}`)
    else if (name === 'RUN') await shell(text.replaceAll(' /', ` ${root}/`))
    else if (name === 'USER') image.user = text
    else if (name === 'ENTRYPOINT') image.entrypoint = JSON.parse(text)
    else assert.ok(['FROM', 'EXPOSE'].includes(name), `this test does not know ${name}`)
  }
  return image
}

/**
 * Returns the arguments of `unshare` that run `command` in the image. `mounts` has a source, a target and whether it is
 * writable. They exist only in the new mount namespace, where everything else is read-only.
 */
function inContainer({ root, workdir, user }, mounts, env, command) {
  const system = ['/usr', '/bin', '/sbin', '/lib', '/lib64', '/dev/null'].filter((name) => fs.existsSync(name))
  const all = [[root, ''], ...system.map((name) => [name, name]), [process.execPath, '/node/node'], ...mounts]
  const script = all.map(([source, target, isWritable]) => {
    const isFolder = fs.statSync(source).isDirectory()
    fs.mkdirSync(isFolder ? root + target : path.dirname(root + target), { recursive: true })
    if (!isFolder) fs.appendFileSync(root + target, '')
    return `mount --bind -o ${isWritable ? 'rw' : 'ro'} '${source}' '${root}${target}'`
  })
  const [uid, gid] = user.split(':')
  return [
    ...['--mount', '--pid', '--kill-child', 'sh', '-ec', `${script.join('\n')}\nexec "$@"`, 'sh'],
    ...['chroot', root, 'setpriv', `--reuid=${uid}`, `--regid=${gid}`, '--clear-groups', '--no-new-privs'],
    // A change of user clears the signal by which the container ends with `unshare`, so it is set again.
    ...['--pdeathsig=KILL', 'env', '-i', '-C', workdir],
    ...Object.entries({ ...env, AWS_EC2_METADATA_DISABLED: 'true' }).map((entry) => entry.join('=')),
    ...command,
  ]
}

/** Sends a signal to process 1 of a container, which is the only child of `unshare`. */
function signalContainer({ child: { pid } }, signal) {
  const [child] = fs.readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').match(/\d+/)
  process.kill(Number(child), signal)
}

async function get(host, port, target) {
  const [response] = await once(http.get({ host, port, path: target, agent: false }), 'response')
  return response
}

it('pods of the image pass their probes, are purged together, and finish a download after SIGTERM', async (t) => {
  if (noNamespaces) return t.skip(noNamespaces)
  const image = await buildImage()
  assert.equal(image.user, `${pod.securityContext.runAsUser}:${pod.securityContext.runAsGroup}`)
  assert.equal(image.env.HOST, '0.0.0.0')

  const film = noise(48 * MiB)
  let news = 'old'
  const origin = await startOrigin(t, (request, response) =>
    request.url === '/film' ? answer(request, response, film) : answer(request, response, news, { etag: `"${news}"` }),
  )
  const ports = { [portNamed('http')]: await freePort(), [portNamed('admin')]: await freePort() }
  const localize = (text) =>
    text.replace(settings.source, origin.url).replace(/\b\d{4}\b/g, (port) => ports[port] ?? port)
  const addresses = Array.from({ length: deployment.spec.replicas }, (_, index) => `127.0.0.${index + 2}`)
  // The headless Service is played by the hosts file, and no name server is asked.
  fs.cpSync(
    tempDir({
      hosts: addresses.map((address) => `${address} ${headless.metadata.name}\n`).join(''),
      'host.conf': 'multi on\n',
      'nsswitch.conf': 'hosts: files\n',
    }),
    `${image.root}/etc`,
    { recursive: true },
  )
  fs.chmodSync(`${image.root}/etc`, 0o755)

  function startPod(address) {
    const mounts = container.volumeMounts.map((mount) => {
      const volume = volumeOf(mount)
      const files = volume.configMap?.name === configMap.metadata.name ? Object.entries(configMap.data) : []
      const dir = tempDir(Object.fromEntries(files.map(([name, text]) => [name, localize(text)])))
      fs.chownSync(dir, 0, pod.securityContext.fsGroup)
      fs.chmodSync(dir, 0o2770)
      return [dir, mount.mountPath, Boolean(volume.emptyDir) && !mount.readOnly]
    })
    const env = { ...image.env, HOST: address }
    for (const { name, valueFrom } of container.env) {
      env[name] = SECRETS[valueFrom.secretKeyRef.name][valueFrom.secretKeyRef.key]
    }
    const running = launch(t, 'unshare', inContainer(image, mounts, env, [...image.entrypoint, ...container.args]))
    return Object.assign(running, {
      cacheDir: mounts.find(([, target]) => target === settings['cache-dir'])[0],
      exec: (command, more = {}) => run('unshare', inContainer(image, mounts, { ...env, ...more }, command)),
      get: (target) => get(address, ports[portNamed('http')], target),
      probe: ({ httpGet }) =>
        get(address, ports[portNamed(httpGet.port)], httpGet.path).then(
          (response) => response.resume().statusCode,
          () => undefined,
        ),
    })
  }
  const pods = addresses.map(startPod)
  for (const running of pods) {
    await until(async () => {
      assert.equal(running.child.exitCode, null, running.stderr)
      return (await running.probe(container.startupProbe)) === 200
    })
    for (const probe of [container.readinessProbe, container.livenessProbe])
      assert.equal(await running.probe(probe), 200)
  }
  const [first] = pods
  const writable = await first.exec([
    'find',
    '/',
    '-path',
    '/usr',
    '-prune',
    '-o',
    '-type',
    'd',
    '-writable',
    '-prune',
    '-print',
  ])
  assert.equal(writable.stdout, `${settings['cache-dir']}\n`)

  const texts = () => Promise.all(pods.map(async (running) => String(await buffer(await running.get('/index.html')))))
  await texts()
  await until(() => fs.readdirSync(first.cacheDir, { recursive: true }).some((name) => name.endsWith('segment')))
  news = 'new'
  assert.deepEqual(await texts(), ['old', 'old'])
  const [, documented] = /^kubectl exec deploy\/serve-content -- (.*)/m.exec(
    read('docs/fleet.md').replaceAll('\\\n', ''),
  )
  const purge = localize(documented).trim().split(/ +/)
  const refused = await first.exec(purge, { SERVE_CONTENT_PURGE_TOKEN: '' })
  assert.equal(refused.stderr.match(/wants a token/g)?.length, 2, refused.stderr)
  const purged = await first.exec(purge)
  assert.deepEqual([purged.code, purged.stdout.match(/purged 1/g)?.length], [0, 2], purged.stderr)
  assert.deepEqual(await texts(), ['new', 'new'])

  // The download is not read until the drain delay is over, and is too large for the buffers of its socket.
  const download = await first.get('/film')
  signalContainer(first, 'SIGTERM')
  // Kubernetes kills what is left at the end of the grace period.
  const deadline = setTimeout(() => first.child.kill('SIGKILL'), pod.terminationGracePeriodSeconds * 1000)
  t.after(() => clearTimeout(deadline))
  await until(async () => (await first.probe(container.readinessProbe)) === 503)
  assert.deepEqual(await texts(), ['new', 'new'])
  assert.equal((await pods[1].exec(purge)).code, 0, 'a pod that is draining is purged too')
  await until(async () => (await first.probe(container.readinessProbe)) === undefined)
  assert.ok(!first.stdout.includes('/film'), 'the download is still under way')
  assert.match((await pods[1].exec(purge)).stderr, /missed .* at 127.0.0.2: nothing listens/)
  assert.ok((await buffer(download)).equals(film))
  assert.deepEqual(await first.exit, [0, null])
  const complaints = jsonLines(first.stderr).filter(({ msg }) => !/purge/.test(msg))
  assert.deepEqual(complaints, [])
})

it('SIGTERM ends process 1 while the gateway is still starting', async (t) => {
  if (noNamespaces) return t.skip(noNamespaces)
  const cwd = tempDir({
    'slow.mjs': 'export default () => new Promise((resolve) => (console.error("starting"), setTimeout(resolve, 5000)))',
  })
  const command = [process.execPath, COMMAND, '.', '--port', '0', '--plugin', 'slow.mjs']
  const running = launch(t, 'unshare', ['--pid', '--kill-child', ...command], { cwd })
  await until(() => running.stderr.includes('starting'))
  signalContainer(running, 'SIGTERM')
  await until(() => running.child.exitCode !== null || running.stdout)
  assert.equal(running.child.exitCode, 143)
})

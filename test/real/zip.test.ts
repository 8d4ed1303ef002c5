import assert from 'node:assert/strict'
import fs from 'node:fs'
import path from 'node:path'
import { pipeline } from 'node:stream/promises'
import { it } from 'node:test'
import { gunzipSync } from 'node:zlib'
import { zipFaults } from '../../src/zip/faults.ts'
import { zipContent, zipStore } from '../../src/zip/index.ts'
import { MiB, noise, serve, TEN, tempDir } from '../support/app.ts'
import { ask, assertWhole } from '../support/client.ts'
import { startCommand } from '../support/processes.ts'
import { make } from './producers.ts'

const FILES = { film: noise(24 * MiB), 'Grüße/文字.txt': TEN.repeat(50_000), 'a b.txt': TEN, empty: '' }
const root = tempDir(Object.fromEntries(Object.entries(FILES).map(([name, bytes]) => [`trip/${name}`, bytes])))
const JAVA = `import java.nio.file.*; import java.util.*; import java.util.zip.*;
  class Unzip { public static void main(String[] args) throws Exception {
    var zip = new ZipFile(args[0]);
    for (var entry : Collections.list(zip.entries())) {
      if (args.length > 1 && !entry.getName().equals(args[1])) continue;
      var target = Path.of(entry.getName()).toAbsolutePath();
      Files.createDirectories(target.getParent());
      Files.copy(zip.getInputStream(entry), target);
    } } }`
const PYTHON = 'import sys, zipfile; zipfile.ZipFile(sys.argv[1]).extractall(members=sys.argv[2:] or None)'
const UNPACKERS = [
  ['unzip', '-q'],
  ['7z', 'x'],
  ['bsdtar', '-xf'],
  ['python3', '-c', PYTHON],
  ['java', path.join(tempDir({ 'Unzip.java': JAVA }), 'Unzip.java')],
]
const inUtf8 = (cwd, ...command) => make(cwd, 'env', 'LC_ALL=C.UTF-8', ...command)

async function assertUnpacks(archive, files, ...only) {
  for (const command of UNPACKERS) {
    const cwd = tempDir()
    await inUtf8(cwd, ...command, archive, ...only)
    for (const [name, bytes] of Object.entries(files)) {
      assert.ok(fs.readFileSync(path.join(cwd, name)).equals(Buffer.from(bytes)), `${name} from ${command[0]}`)
    }
  }
}

it('a folder that aria2 has fetched in pieces opens in five tools, and is the same in any time zone', async (t) => {
  const [here, there] = await Promise.all(
    ['UTC', 'Asia/Kathmandu'].map((TZ) => startCommand(t, [root, '--zip-folders'], { env: { TZ } })),
  )
  const cwd = tempDir()
  const flags = ['--no-conf', '--no-proxy=127.0.0.1', '-x8', '-s8', '-k1M', '--max-download-limit=15M', '-q']
  await make(cwd, 'aria2c', ...flags, `${here.url}/trip/?download=zip`)
  await assertUnpacks(path.join(cwd, 'trip.zip'), FILES)
  assertWhole(await ask(there.port, '/trip/?download=zip'), fs.readFileSync(path.join(cwd, 'trip.zip')))
})

it('so does one with odd names, and its scripts still run', async (t) => {
  const folder = tempDir({
    'Q: answers.txt': '1',
    'A:B tests/a': '2',
    'a\\b': '3',
    'a/b': '4',
    'run.sh': '#!/bin/sh\n',
  })
  fs.chmodSync(path.join(folder, 'run.sh'), 0o744)
  const { port } = await startCommand(t, [folder, '--zip-folders'])
  const archive = path.join(tempDir({ 'odd.zip': (await ask(port, '/?download=zip')).body }), 'odd.zip')
  await assertUnpacks(archive, { 'Q_ answers.txt': '1', 'A_B tests/a': '2', a_b: '3', 'a/b': '4' })
  // Python and Java restore no modes.
  for (const command of UNPACKERS.slice(0, 3)) {
    const cwd = tempDir()
    await inUtf8(cwd, ...command, archive)
    const mayRun = (name) => (fs.statSync(path.join(cwd, name)).mode & 0o100) !== 0
    assert.deepEqual(['run.sh', 'a_b'].map(mayRun), [true, false], command[0])
  }
})

it('so does one of over 4 GiB and 65,535 entries', async () => {
  const zeros = Buffer.alloc(MiB)
  const huge = { size: 2 ** 32 + 5, read: (_, length) => zeros.subarray(0, length) }
  const small = Array.from({ length: 66_000 }, (_, at) => ({ name: `${at}`, size: 10, open: () => Buffer.from(TEN) }))
  const content = zipContent([{ name: 'huge', size: huge.size, open: () => huge }, ...small])
  const archive = path.join(tempDir(), 'huge.zip')
  // The zeros are left as a hole.
  const file = fs.openSync(archive, 'w')
  await pipeline(content.read(0, content.size, new AbortController()), async (chunks) => {
    let position = 0
    for await (const chunk of chunks) {
      if (!chunk.equals(zeros)) fs.writeSync(file, chunk, 0, chunk.length, position)
      position += chunk.length
    }
  })
  fs.closeSync(file)
  await assertUnpacks(archive, { 65999: TEN }, '65999')
  await make(root, '7z', 't', archive, 'huge')
})

it('serves the archives that other tools make', async (t) => {
  const out = tempDir({ stub: '#!/bin/sh\nexit\n' })
  const recipes = {
    'with descriptors': 'zip -qr - . | cat > "$1"',
    'ZIP64 with a comment, behind a stub': 'echo hello | zip -qrz -fz "$1.z" . && cat "$2" "$1.z" > "$1"',
    'behind a stub that it counts': 'zip -qr "$1.z" . && cat "$2" "$1.z" > "$1" && zip -qA "$1"',
    'by 7-Zip': '7z a -tzip "$1" .',
    'by bsdtar, padded': 'bsdtar --format zip -cf - . | cat > "$1"',
    'by jar': 'jar cf "$1" .',
    'by Python, with a signature appended': 'python3 -m zipfile -c "$1" * && echo signature >> "$1"',
  }
  for (const [name, recipe] of Object.entries(recipes)) {
    const archive = path.join(out, `${name}.zip`)
    await inUtf8(path.join(root, 'trip'), 'sh', '-c', recipe, 'sh', archive, path.join(out, 'stub'))
    const { port } = await startCommand(t, [archive])
    for (const [key, bytes] of Object.entries(FILES)) assertWhole(await ask(port, encodeURI(`/${key}`)), bytes)
    const { body } = await ask(port, encodeURI('/Grüße/文字.txt'), { 'accept-encoding': 'gzip' })
    assert.equal(`${gunzipSync(body)}`, FILES['Grüße/文字.txt'], name)
    assert.deepEqual(await zipFaults(zipStore(archive)), [], name)
  }
})

it('serves a folder of an archive whose names Java has written in Shift-JIS or GBK', async (t) => {
  const cwd = tempDir({
    'Pack.java': `import java.io.*; import java.nio.charset.*; import java.util.zip.*;
      class Pack { public static void main(String[] args) throws Exception {
        try (var zip = new ZipOutputStream(new FileOutputStream("site.zip"), Charset.forName(args[0]))) {
          zip.putNextEntry(new ZipEntry(args[1]));
          zip.write("${TEN}".getBytes());
        } } }`,
  })
  for (const [encoding, root, name] of [
    ['shift_jis', '資料', '予定表.txt'],
    ['gbk', '目录', '说明.txt'],
  ]) {
    await inUtf8(cwd, 'java', 'Pack.java', encoding, `${root}/${name}`)
    const site = await serve(t, { store: zipStore(fs.readFileSync(path.join(cwd, 'site.zip')), { root, encoding }) })
    assertWhole(await site.ask(encodeURI(`/${name}`)), TEN)
  }
})

it('names the members that zip and 7-Zip have encrypted, linked or packed by another method', async () => {
  const cwd = tempDir({ secret: TEN, packed: TEN.repeat(999), fine: TEN })
  const recipe =
    'ln -s fine link && zip -qy a.zip fine link && zip -qP word a.zip secret && 7z a -mm=bzip2 a.zip packed'
  await make(cwd, 'sh', '-c', recipe)
  const faults = await zipFaults(zipStore(fs.readFileSync(path.join(cwd, 'a.zip'))))
  assert.match(faults.join('\n'), /^.*"link".*symbolic link\n.*"packed".*method \(12\).*\n.*"secret".*encrypted$/)
})

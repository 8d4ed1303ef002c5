import assert from 'node:assert/strict'
import fs from 'node:fs'
import path from 'node:path'
import { after, it } from 'node:test'
import { KiB, noise, serve, tempDir } from '../support/app.ts'
import { ffmpeg, make } from './producers.ts'

const OFFICE = 'application/vnd.openxmlformats-officedocument'
const root = tempDir({
  'parts/photo.bin': noise(300 * KiB),
  'parts/[Content_Types].xml': '<Types/>',
  ...Object.fromEntries(['word', 'xl', 'ppt'].map((folder) => [`parts/${folder}/main.xml`, '<a/>'])),
})
const { ask } = await serve({ after }, { root })

const TONE = ['-f', 'lavfi', '-i', 'sine=duration=1:sample_rate=48000']
const CLIP = ['-f', 'lavfi', '-i', 'testsrc=duration=1:size=176x144:rate=25']
await make(root, 'convert', '-size', '200x200', 'xc:', '+noise', 'Random', '-depth', '8', 'cover.png')

const audio =
  (...flags) =>
  (name) =>
    ffmpeg(root, ...TONE, ...flags, name)
const video =
  (...flags) =>
  (name) =>
    ffmpeg(root, ...CLIP, ...flags, name)
const picture = (name) => make(root, 'convert', 'cover.png', name)
const shell = (line) => (name) => make(root, 'sh', '-c', line, 'sh', name)
const office = (folder, flags = '') => shell(`cd parts && zip -qr ${flags} "../$1" photo.bin ${folder} ./*.xml`)

const SAMPLES = {
  'a.mp3': [audio(), 'audio/mpeg'],
  'untagged.mp3': [audio('-id3v2_version', '0'), 'audio/mpeg'],
  'covered.mp3': [audio('-i', 'cover.png', '-map', '0', '-map', '1', '-c:v', 'copy'), 'audio/mpeg'],
  'a.aac': [audio(), 'audio/aac'],
  'tagged.aac': [audio('-write_id3v2', '1', '-metadata', `comment=${'x'.repeat(9000)}`), 'audio/aac'],
  'a.ac3': [audio(), 'audio/vnd.dolby.dd-raw'],
  'a.flac': [audio(), 'audio/flac'],
  'a.wav': [audio(), 'audio/wav'],
  'a.aiff': [audio(), 'audio/aiff'],
  'a.m4a': [audio(), 'audio/mp4'],
  'a.ogg': [audio(), 'audio/ogg'],
  'a.opus': [audio(), 'audio/ogg'],
  'a.wma': [audio(), 'audio/x-ms-wma'],
  'a.mp4': [video(), 'video/mp4'],
  'a.m4v': [video(), 'video/mp4'],
  'a.mov': [video(), 'video/quicktime'],
  'a.3gp': [video(), 'video/3gpp'],
  'a.webm': [video(), 'video/webm'],
  'a.mkv': [video(), 'video/x-matroska'],
  'a.ogv': [video(), 'video/ogg'],
  'a.avi': [video(), 'video/x-msvideo'],
  'a.flv': [video(), 'video/x-flv'],
  'a.mpg': [video(), 'video/mpeg'],
  'a.ts': [video(), 'video/mp2t'],
  'a.m2ts': [video(), 'video/mp2t'],
  'a.apng': [video(), 'image/apng'],
  'a.avif': [video('-frames:v', '1'), 'image/avif'],
  'a.jpg': [picture, 'image/jpeg'],
  'a.png': [picture, 'image/png'],
  'a.gif': [picture, 'image/gif'],
  'a.webp': [picture, 'image/webp'],
  'a.bmp': [picture, 'image/bmp'],
  'a.tiff': [picture, 'image/tiff'],
  'a.ico': [picture, 'image/vnd.microsoft.icon'],
  'a.psd': [picture, 'image/vnd.adobe.photoshop'],
  'a.jp2': [picture, 'image/jp2'],
  'a.zip': [shell('zip -qr "$1" parts'), 'application/zip'],
  'a.docx': [office('word'), `${OFFICE}.wordprocessingml.document`],
  'zip64.xlsx': [office('xl', '-fz'), `${OFFICE}.spreadsheetml.sheet`],
  'streamed.pptx': [office('ppt', '-fd'), `${OFFICE}.presentationml.presentation`],
  'a.tar': [shell('tar cf "$1" parts'), 'application/x-tar'],
  'a.tgz': [shell('tar czf "$1" parts'), 'application/gzip'],
}

for (const [name, [produce, type]] of Object.entries(SAMPLES)) {
  it(`${name} is ${type} under its own name, none and a wrong one`, async () => {
    await produce(name)
    const aliases = [name.replace('.', '-'), `${name}.css`]
    for (const alias of aliases) fs.copyFileSync(path.join(root, name), path.join(root, alias))
    for (const target of [name, ...aliases])
      assert.equal((await ask(`/${target}`, { range: 'bytes=-1' })).type, type, target)
  })
}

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

const SLIDES = `<?xml version="1.0"?>
<office:document xmlns:office="urn:oasis:names:tc:opendocument:xmlns:office:1.0"
  xmlns:draw="urn:oasis:names:tc:opendocument:xmlns:drawing:1.0"
  office:mimetype="application/vnd.oasis.opendocument.presentation">
<office:body><office:presentation><draw:page/></office:presentation></office:body></office:document>`
const SOURCES = {
  'text.txt': 'Hello',
  'table.csv': 'a,b\n1,2\n',
  'long.csv': 'some,cells,1\n'.repeat(20_000),
  'slides.fodp': SLIDES,
  'data.cdl': 'netcdf a { dimensions: x = 2; variables: int v(x); data: v = 1, 2; }',
  'cues.vtt': 'WEBVTT\n\n00:01.000 --> 00:02.000\nHello\n',
}
for (const [name, text] of Object.entries(SOURCES)) fs.writeFileSync(path.join(root, name), text)

const PROFILE = `-env:UserInstallation=file://${tempDir()}`
const saved = (source) => (name) =>
  make(root, 'soffice', PROFILE, '--headless', '--convert-to', path.extname(name).slice(1), source)

/** These may not overrule every name, so they are tried under their own and under none. */
const DOCUMENTS = {
  'text.doc': [saved('text.txt'), 'application/msword'],
  'text.docx': [saved('text.txt'), `${OFFICE}.wordprocessingml.document`],
  'text.docm': [saved('text.txt'), 'application/vnd.ms-word.document.macroenabled.12'],
  'text.dotx': [saved('text.txt'), `${OFFICE}.wordprocessingml.template`],
  'table.xls': [saved('table.csv'), 'application/vnd.ms-excel'],
  'long.xls': [saved('long.csv'), 'application/vnd.ms-excel'],
  'slides.ppt': [saved('slides.fodp'), 'application/vnd.ms-powerpoint'],
  'slides.potx': [saved('slides.fodp'), `${OFFICE}.presentationml.template`],
  'cover.emf': [saved('cover.png'), 'image/emf'],
  'cover.wmf': [saved('cover.png'), 'image/wmf'],
  'a.pbm': [picture, 'image/x-portable-bitmap'],
  'a.ppm': [picture, 'image/x-portable-pixmap'],
  'a.fits': [(name) => ffmpeg(root, '-i', 'cover.png', name), 'image/fits'],
  'a.pcx': [picture, 'image/vnd.zbrush.pcx'],
  'a.tga': [picture, 'image/x-tga'],
  'a.djvu': [shell('convert cover.png page.ppm && c44 page.ppm "$1"'), 'image/vnd.djvu'],
  'a.h5': [shell('h5mkgrp "$1" group'), 'application/x-hdf5'],
  'classic.nc': [shell('ncgen -o "$1" data.cdl'), 'application/x-netcdf'],
  'hdf5.nc': [shell('ncgen -k nc4 -o "$1" data.cdl'), 'application/x-netcdf'],
  'a.iso': [shell('genisoimage -quiet -o "$1" parts'), 'application/x-iso9660-image'],
  'a.weba': [audio('-f', 'webm'), 'audio/webm'],
  'a.mka': [audio(), 'audio/x-matroska'],
  'a.au': [audio(), 'audio/basic'],
  'a.m3u8': [video(), 'application/vnd.apple.mpegurl'],
  'a.mpd': [video(), 'application/dash+xml'],
  'a.srt': [(name) => ffmpeg(root, '-i', 'cues.vtt', name), 'application/x-subrip'],
}

for (const [name, [produce, type]] of Object.entries(DOCUMENTS)) {
  it(`${name} is ${type} under its own name and none`, async () => {
    await produce(name)
    const nameless = name.replace('.', '-')
    fs.copyFileSync(path.join(root, name), path.join(root, nameless))
    for (const target of [name, nameless]) assert.equal((await ask(`/${target}`, {}, 'HEAD')).type, type, target)
  })
}

import { createCipheriv } from 'node:crypto'
import fs from 'node:fs'
import path from 'node:path'
import { gzipSync } from 'node:zlib'

export const KiB = 1024
export const MiB = 1024 * KiB

export const noise = (size, seed) => {
  const key = Buffer.alloc(16)
  key.writeUInt32BE(seed)
  return createCipheriv('aes-128-ctr', key, Buffer.alloc(16)).update(Buffer.alloc(size))
}

const once = (file, write) => {
  if (fs.existsSync(file)) return
  fs.mkdirSync(path.dirname(file), { recursive: true })
  write()
}

/** Writes a file of noise, unless it is there, and gives its URL path. */
export function file(root, name, size) {
  const target = path.join(root, name)
  once(target, () => {
    for (let at = 0; at < size; at += 64 * MiB)
      fs.appendFileSync(target, noise(Math.min(64 * MiB, size - at), at / MiB))
  })
  return `/${name}`
}

/**
 * Writes `count` files of 16 KiB, a hundred to a folder, and gives the URL path above them.
 * In a single folder @fastify/static, which lists it to check each name's spelling, would be unfairly slow.
 */
export function manyFiles(root, count) {
  const top = `many-${count}/`
  for (let index = 0; index < count; index++) {
    const target = path.join(root, top, numbered(index))
    once(target, () => fs.writeFileSync(target, noise(16 * KiB, index)))
  }
  return `/${top}`
}

/** Writes 200 KiB of real code and its gzip copy, and gives its URL path. */
export function script(root) {
  const code = fs.readFileSync(new URL(import.meta.resolve('pdfjs-dist/build/pdf.mjs'))).subarray(0, 200 * KiB)
  once(path.join(root, 'app.js'), () => {
    fs.writeFileSync(path.join(root, 'app.js'), code)
    fs.writeFileSync(path.join(root, 'app.js.gz'), gzipSync(code))
  })
  return '/app.js'
}

export function siteRules(root, count) {
  const paths = Array.from({ length: count }, (_, at) => [`/old/${at}`, `/${at}/*`, `/:lang/page-${at}`][at % 3])
  fs.mkdirSync(root, { recursive: true })
  fs.writeFileSync(path.join(root, '_redirects'), paths.map((from) => `${from} /new 301!\n`).join(''))
  fs.writeFileSync(path.join(root, '_headers'), [...paths, '/*'].map((from) => `${from}\n  X-Rule: 1\n`).join(''))
}

export const numbered = (index) => `${Math.floor(index / 100)}/${index % 100}.bin`

export function readSlice(root, urlPath, offset = 0, length = fs.statSync(root + urlPath).size) {
  const bytes = Buffer.alloc(length)
  const fd = fs.openSync(root + urlPath, 'r')
  fs.readSync(fd, bytes, 0, length, offset)
  fs.closeSync(fd)
  return bytes
}

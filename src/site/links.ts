// Signed, expiring links. The signature is a segment of the path, before the file's name or after the folder's, so
// that the relative URLs in a playlist or a page keep it.
import { createHmac, timingSafeEqual } from 'node:crypto'
import { unescape as percentDecode } from 'node:querystring'
import type { FastifyRequest } from 'fastify'
import { LinkRefused } from '../errors.ts'
import { DOT_SEGMENT, SIGNATURE } from '../http/url.ts'
import { atLeastOne, checkOption, type Rule } from '../option-rules.ts'
import { splitAtMount } from './urls.ts'

const oneSecret: Rule = [
  'a secret of at least 32 characters',
  (value) => typeof value === 'string' && value.length >= 32,
]
export const someSecrets = atLeastOne(oneSecret)

/** A link that has proved valid. */
export interface Link {
  /** What the request asks for, without the signature. */
  key: string
  /** In epoch milliseconds. */
  expiresAt: number
  covers(key: string): boolean
  /** How the URL writes another spelling of `key`. */
  spell(key: string): string
}

/**
 * The path to ask for, which works for `expiresIn` milliseconds. `path` is that of the URL, with any prefix.
 * One that ends in a slash stands for the whole folder. A query is kept, and is not signed.
 */
export function signLink(secret: string | string[], path: string, options: { expiresIn: number }): string {
  checkOption('secret', secret, someSecrets)
  checkOption('expiresIn', options?.expiresIn, [
    'a number of milliseconds',
    (value) => Math.abs(value as number) < 1e14 && typeof value === 'number',
  ])
  const [, written = '', query = ''] = /^(\/[^?]*)(.*)$/s.exec(String(path).toWellFormed()) ?? []
  const plain = percentDecode(written)
  checkOption('path', plain, [
    'a path that starts with one slash and has no dot segment',
    () => /^\/(?!\/)/.test(plain) && !DOT_SEGMENT.test(plain),
  ])
  const expiry = Math.max(Math.floor(Date.now() + options.expiresIn), 0).toString(36)
  const segments = plain
    .split('/')
    .map((segment) => encodeURIComponent(segment).replace(/%(2[46BC]|3[ABD]|40)/g, decodeURIComponent))
  return segments.toSpliced(-1, 0, `_s.${expiry}.${sign([secret].flat()[0] ?? '', expiry, plain)}`).join('/') + query
}

/** Throws unless `wildcard`, the path after the prefix, has a signature that covers it. */
export function checkLink(
  secrets: string | string[],
  request: FastifyRequest,
  wildcard: string,
  extensions: string[],
): Link {
  const segments = wildcard.split('/')
  const at = segments.indexOf(SIGNATURE.exec(wildcard)?.[0] ?? '/')
  const token = segments[at] ?? ''
  const [, expiry = '', signature = ''] = token.split('.')
  const folder = segments
    .slice(0, Math.max(at, 0))
    .map((segment) => `${segment}/`)
    .join('')
  const key = folder + segments.slice(at + 1).join('/')
  const mount = percentDecode(splitAtMount(request)[0])
  const isSigned = (signed: string): boolean =>
    [secrets]
      .flat()
      .some((secret) =>
        timingSafeEqual(Buffer.from(sign(secret, expiry, `${mount}/${signed}`)), Buffer.from(signature)),
      )
  const isWellFormed = at >= 0 && at < segments.length - 1 && !DOT_SEGMENT.test(key)
  const isFolder = isWellFormed && isSigned(folder)
  if (!isFolder && !(isWellFormed && at === segments.length - 2 && isSigned(key))) throw new LinkRefused('is not valid')
  const expiresAt = Number.parseInt(expiry, 36)
  if (Date.now() >= expiresAt) throw new LinkRefused('has expired')
  const names = ['', ...extensions].map((extension) => (key + extension).normalize())
  return {
    key,
    expiresAt,
    covers: (other) =>
      isFolder ? other.normalize().startsWith(folder.normalize()) : names.includes(other.normalize()),
    spell: (other) => other.split('/').toSpliced(at, 0, token).join('/'),
  }
}

/** A name is signed in one Unicode form, so that its redirect to the stored form keeps the link valid. */
function sign(secret: string, expiry: string, path: string): string {
  return createHmac('sha256', secret).update(`${expiry} ${path.normalize()}`).digest().toString('hex', 0, 16)
}

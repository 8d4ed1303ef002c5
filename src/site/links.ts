// Signed, expiring links. The signature is a segment of the path, before the file's name or after the folder's, so
// that the relative URLs in a playlist or a page keep it.
import { createHmac, timingSafeEqual } from 'node:crypto'
import { unescape as percentDecode } from 'node:querystring'
import type { FastifyRequest } from 'fastify'
import { LinkRefused } from '../core/errors.ts'
import { DOT_SEGMENT, SIGNATURE } from '../core/http/url.ts'
import { atLeastOne, checkOption, type Rule } from '../util/option-rules.ts'
import { splitAtMount } from './urls.ts'

const oneSecret: Rule = [
  'a secret of at least 32 characters',
  (value) => typeof value === 'string' && value.length >= 32,
]
export const someSecrets = atLeastOne(oneSecret)

/**
 * Starts the expiry of a link whose path is signed exactly as it is spelled. Earlier releases signed the NFC form of
 * the path, which several names share. Their links lack this mark, and the signature covers it.
 */
const EXACT = '0'
/** The last time that nine digits of base 36 can state. It lies in the year 5188. */
const MAX_EXPIRES_AT = 36 ** 9 - 1
/** Mail programs and chat apps end a link at these, and at punctuation that comes last. */
const CUT_BY_MAIL = /['()!*]|[.,:;]$/g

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
  const expiresAt = Math.min(Math.max(Math.floor(Date.now() + options.expiresIn), 0), MAX_EXPIRES_AT)
  const token = tokenFor([secret].flat()[0] ?? '', expiresAt, plain)
  const segments = plain
    .split('/')
    .map((segment) => encodeURIComponent(segment).replace(/%(2[46BC]|3[ABD]|40)/g, decodeURIComponent))
  const link = segments.toSpliced(-1, 0, token).join('/') + query
  return link.replace(CUT_BY_MAIL, (character) => `%${character.charCodeAt(0).toString(16).toUpperCase()}`)
}

/** What a valid signature grants. */
interface Grant {
  /** The key of the file, or of the folder, which is empty or ends in a slash. */
  scope: string
  /** The path of the URL before the key, decoded. */
  mount: string
  secret: string
  token: string
  /** In epoch milliseconds. */
  expiresAt: number
}

/** A link whose signature is valid and has not expired. */
export class Link {
  /** What the request asks for, without the signature. */
  readonly key: string
  /**
   * For a link of an earlier release whose path is not in NFC: the NFC name, for which the same signature is valid.
   * If that name exists, the link may have been meant for it, and must not be followed.
   */
  readonly twin: string | undefined
  readonly #grant: Grant
  readonly #extensions: string[]

  constructor(key: string, grant: Grant, extensions: string[]) {
    const { scope, token } = grant
    this.key = key
    this.twin = token.startsWith(`_s.${EXACT}`) || scope === scope.normalize() ? undefined : scope.normalize()
    this.#grant = grant
    this.#extensions = extensions
  }

  get expiresAt(): number {
    return this.#grant.expiresAt
  }

  covers(key: string): boolean {
    const { scope } = this.#grant
    return isFolder(scope) ? key.startsWith(scope) : ['', ...this.#extensions].some((end) => key === scope + end)
  }

  /** `path`, which is a key that the link covers or the same as a URL writes it, with the signature in its place. */
  spell(path: string): string {
    const { scope, token } = this.#grant
    return path
      .split('/')
      .toSpliced(scope.split('/').length - 1, 0, token)
      .join('/')
  }

  /** The link for the same names in NFD, and the first of the signed names that this changes, if any does. */
  decomposed(): { link: Link; changed: string | undefined } {
    const { scope, mount, secret, expiresAt } = this.#grant
    const stored = scope.normalize('NFD')
    const grant = { ...this.#grant, scope: stored, token: tokenFor(secret, expiresAt, `${mount}/${stored}`) }
    const names = scope.split(/(?<=\/)/)
    const first = names.findIndex((name) => name !== name.normalize('NFD'))
    return {
      link: new Link(this.key.normalize('NFD'), first < 0 ? this.#grant : grant, this.#extensions),
      changed: first < 0 ? undefined : names.slice(0, first + 1).join(''),
    }
  }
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
  const key = segments.toSpliced(at, 1).join('/')
  if (at < 0 || at === segments.length - 1 || DOT_SEGMENT.test(key)) throw new LinkRefused('is not valid')
  const token = segments[at] ?? ''
  const [, expiry = '', signature = ''] = token.split('.')
  const mount = percentDecode(splitAtMount(request)[0])
  const signedPathOf = (scope: string): string => {
    if (expiry.startsWith(EXACT)) return `${mount}/${scope}`
    // A parameter of the prefix may pick another store, and no lookup could tell whether it has a twin.
    return `${request.routeOptions.url?.includes(':') ? mount : mount.normalize()}/${scope.normalize()}`
  }

  const folder = [...segments.slice(0, at), ''].join('/')
  for (const scope of at === segments.length - 2 ? [folder, key] : [folder]) {
    for (const secret of [secrets].flat()) {
      if (!timingSafeEqual(Buffer.from(sign(secret, expiry, signedPathOf(scope))), Buffer.from(signature))) continue
      const expiresAt = Number.parseInt(expiry, 36)
      if (Date.now() >= expiresAt) throw new LinkRefused('has expired')
      return new Link(key, { scope, mount, secret, token, expiresAt }, extensions)
    }
  }
  throw new LinkRefused('is not valid')
}

function isFolder(scope: string): boolean {
  return scope === '' || scope.endsWith('/')
}

function tokenFor(secret: string, expiresAt: number, path: string): string {
  const expiry = EXACT + expiresAt.toString(36)
  return `_s.${expiry}.${sign(secret, expiry, path)}`
}

function sign(secret: string, expiry: string, path: string): string {
  return createHmac('sha256', secret).update(`${expiry} ${path}`).digest().toString('hex', 0, 16)
}

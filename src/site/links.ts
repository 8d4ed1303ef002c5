// Creates and verifies signed, expiring links. The signature is a segment of the path, so that the relative URLs in a
// playlist or a page keep it. That segment comes before the name of a signed file, or after the name of a signed
// folder.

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
 * The first character of a link's expiry field. It says that the link signs its path exactly as spelled. A link without
 * this character is a legacy link, which signs the Unicode NFC form of its path. Several different names can share that
 * form. The character is itself signed, so a client can neither add nor remove it.
 */
const EXACT_PATH_MARK = '0'
/** The latest time that nine base-36 digits can express, which is in the year 5188. */
const MAX_EXPIRES_AT = 36 ** 9 - 1
/** Matches the characters at which mail programs and chat apps cut a link short, including final punctuation. */
const LINK_BREAKING_CHARACTER = /['()!*]|[.,:;]$/g

/**
 * Returns a signed form of `path` that is valid for `expiresIn` milliseconds. `path` is the URL's path, including any
 * prefix. A path that ends in a slash grants access to the whole folder. A query is kept, but is not signed.
 */
export function signLink(secret: string | string[], path: string, options: { expiresIn: number }): string {
  checkOption('secret', secret, someSecrets)
  checkOption('expiresIn', options?.expiresIn, [
    'a number of milliseconds',
    (value) => Math.abs(value as number) < 1e14 && typeof value === 'number',
  ])
  const [, encodedPath = '', query = ''] = /^(\/[^?]*)(.*)$/s.exec(String(path).toWellFormed()) ?? []
  const decodedPath = percentDecode(encodedPath)
  checkOption('path', decodedPath, [
    'a path that starts with one slash and has no dot segment',
    () => /^\/(?!\/)/.test(decodedPath) && !DOT_SEGMENT.test(decodedPath),
  ])
  const expiresAt = Math.min(Math.max(Math.floor(Date.now() + options.expiresIn), 0), MAX_EXPIRES_AT)
  const token = tokenFor([secret].flat()[0] ?? '', expiresAt, decodedPath)
  // Leave the delimiters `$&+,:;=@` unescaped, because the router distinguishes them from their escapes.
  const segments = decodedPath
    .split('/')
    .map((segment) => encodeURIComponent(segment).replace(/%(2[46BC]|3[ABD]|40)/g, decodeURIComponent))
  const link = segments.toSpliced(-1, 0, token).join('/') + query
  return link.replace(LINK_BREAKING_CHARACTER, (character) => `%${character.charCodeAt(0).toString(16).toUpperCase()}`)
}

/** The access that a valid signature grants. */
interface Grant {
  /** The key of the signed file or folder. A folder's key is empty or ends in a slash. */
  scope: string
  /** The decoded part of the URL's path that comes before the key. */
  mount: string
  secret: string
  /** The path segment that holds the signature, in the form `_s.<expiry>.<signature>`. */
  token: string
  /** The time of expiry, in milliseconds since the epoch. */
  expiresAt: number
}

/** A link whose signature is valid and has not expired. */
export class Link {
  /** The requested key, without the signature segment. */
  readonly key: string
  /**
   * The Unicode NFC spelling of the signed name, if this is a legacy link that was requested in another spelling. A
   * legacy link signs only the NFC spelling, so its signature is valid for both. If a file or folder with the NFC
   * spelling exists, the request must be refused, because the link may have been issued for that one.
   */
  readonly nfcTwin: string | undefined
  readonly #grant: Grant
  readonly #extensions: string[]

  constructor(key: string, grant: Grant, extensions: string[]) {
    const { scope, token } = grant
    this.key = key
    const isLegacy = !token.startsWith(`_s.${EXACT_PATH_MARK}`)
    this.nfcTwin = isLegacy && scope !== scope.normalize() ? scope.normalize() : undefined
    this.#grant = grant
    this.#extensions = extensions
  }

  get expiresAt(): number {
    return this.#grant.expiresAt
  }

  /** Returns whether `key` is inside the signed folder, or is the signed file with or without one of `extensions`. */
  covers(key: string): boolean {
    const { scope } = this.#grant
    if (isFolderScope(scope)) return key.startsWith(scope)
    return ['', ...this.#extensions].some((extension) => key === scope + extension)
  }

  /**
   * Inserts the signature segment into `path`. `path` must be a key that the link covers, and may be percent-encoded.
   */
  withSignature(path: string): string {
    const { scope, token } = this.#grant
    return path
      .split('/')
      .toSpliced(scope.split('/').length - 1, 0, token)
      .join('/')
  }

  /**
   * Returns the equivalent link with its names in decomposed Unicode (NFD), as macOS stores them. `changed` is the
   * signed key, cut off after the first segment that NFD alters. For `a/é/b.txt`, `changed` is `a/é/`. It is
   * `undefined` if NFD alters no segment.
   */
  decomposed(): { link: Link; changed: string | undefined } {
    const { scope, mount, secret, expiresAt } = this.#grant
    const nfdScope = scope.normalize('NFD')
    const grant = { ...this.#grant, scope: nfdScope, token: tokenFor(secret, expiresAt, `${mount}/${nfdScope}`) }
    const names = scope.split(/(?<=\/)/)
    const firstChanged = names.findIndex((name) => name !== name.normalize('NFD'))
    return {
      link: new Link(this.key.normalize('NFD'), firstChanged < 0 ? this.#grant : grant, this.#extensions),
      changed: firstChanged < 0 ? undefined : names.slice(0, firstChanged + 1).join(''),
    }
  }
}

/**
 * Verifies the signature in `wildcard`, which is the path after the prefix, and returns the link. Throws a
 * `LinkRefused` if the signature is missing, invalid or expired.
 */
export function checkLink(
  secrets: string | string[],
  request: FastifyRequest,
  wildcard: string,
  extensions: string[],
): Link {
  const segments = wildcard.split('/')
  const tokenIndex = segments.indexOf(SIGNATURE.exec(wildcard)?.[0] ?? '/')
  const key = segments.toSpliced(tokenIndex, 1).join('/')
  const hasPathAfterToken = tokenIndex >= 0 && tokenIndex < segments.length - 1
  if (!hasPathAfterToken || DOT_SEGMENT.test(key)) throw new LinkRefused('is not valid')
  const token = segments[tokenIndex] ?? ''
  const [, expiry = '', signature = ''] = token.split('.')
  const mount = percentDecode(splitAtMount(request)[0])
  const signedPathOf = (scope: string): string => {
    if (expiry.startsWith(EXACT_PATH_MARK)) return `${mount}/${scope}`
    // A legacy link signs its path in Unicode NFC, so normalize the path. But do not normalize a mount point that has
    // route parameters. Two spellings of a parameter may select two different stores, and one signature would then open
    // both. A lookup in this store could not detect that.
    const signedMount = request.routeOptions.url?.includes(':') ? mount : mount.normalize()
    return `${signedMount}/${scope.normalize()}`
  }

  const folder = [...segments.slice(0, tokenIndex), ''].join('/')
  // A link such as `docs/<signature>/a.txt` could have been signed for the folder `docs/` or for the file `docs/a.txt`.
  // So if exactly one segment follows the signature, try both.
  const scopes = tokenIndex === segments.length - 2 ? [folder, key] : [folder]
  for (const scope of scopes) {
    for (const secret of [secrets].flat()) {
      const expected = computeSignature(secret, expiry, signedPathOf(scope))
      if (!timingSafeEqual(Buffer.from(expected), Buffer.from(signature))) continue
      const expiresAt = Number.parseInt(expiry, 36)
      if (Date.now() >= expiresAt) throw new LinkRefused('has expired')
      return new Link(key, { scope, mount, secret, token, expiresAt }, extensions)
    }
  }
  throw new LinkRefused('is not valid')
}

function isFolderScope(scope: string): boolean {
  return scope === '' || scope.endsWith('/')
}

/** Returns the path segment that signs `path` until `expiresAt`. */
function tokenFor(secret: string, expiresAt: number, path: string): string {
  const expiry = EXACT_PATH_MARK + expiresAt.toString(36)
  return `_s.${expiry}.${computeSignature(secret, expiry, path)}`
}

/** Returns the first 128 bits of the HMAC-SHA-256 of the expiry and the path, in hexadecimal. */
function computeSignature(secret: string, expiry: string, path: string): string {
  return createHmac('sha256', secret).update(`${expiry} ${path}`).digest().toString('hex', 0, 16)
}

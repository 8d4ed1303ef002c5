// From the file that was found to what the core is told about it.

import type { Stats } from 'node:fs'
import { stat } from 'node:fs/promises'
import type { FastifyReply } from 'fastify'
import type { AnyContent } from '../core/content/types.ts'
import { beforeHead } from '../core/fastify/raw-response.ts'
import { NOT_FOUND, type Resolution } from '../core/response/deliver.ts'
import type { Copy } from '../core/response/encoding.ts'
import { addVary } from '../core/response/headers.ts'
import { DEFAULT_SETTINGS } from '../core/response/options.ts'
import { unlessRefused } from '../stores/shared/open-file.ts'
import { type FileCall, locate } from './call.ts'
import type { SendSettings } from './options.ts'

/** Keeps the bytes from being sniffed, and can be told from any type that the app sets. */
const UNTYPED = 'application/octet-stream; type=unknown'

export interface ChosenFile {
  /** The requested path with its index or extension, but without the suffix of a compressed copy. */
  pathname: string
  content: AnyContent
  copy: Copy | undefined
}

export async function select(call: FileCall, file: ChosenFile): Promise<Resolution> {
  const { exchange, settings, mount } = call
  const { reply } = exchange
  const { onFile } = settings
  if (onFile !== undefined && typeof onFile !== 'function') throw new TypeError('onFile option must be a function')
  const path = locate(call, file.pathname + (file.copy?.suffix ?? ''))
  let stats: Stats | undefined
  if (onFile || mount.options.setHeaders) {
    stats = await stat(path).catch(unlessRefused)
    if (!stats) return NOT_FOUND
    if (onFile) await onFile(path, stats)
  }
  if (!exchange.scope.isOpen) return NOT_FOUND

  removeOutranked(reply, settings)
  const wantsNoCacheControl = !settings.cacheControl && !reply.hasHeader('cache-control')
  const copy = file.copy && { ...file.copy, content: described(file.copy.content, settings) }
  return {
    kind: 'content',
    content: copy && file.content === file.copy?.content ? copy.content : described(file.content, settings),
    copy,
    key: file.pathname,
    settings: DEFAULT_SETTINGS,
    options: { type: settings.contentType ? undefined : UNTYPED },
    ignoresRanges: !settings.acceptRanges,
    onHeaders() {
      exchange.sender.answerWith(path)
      if (wantsNoCacheControl) reply.removeHeader('cache-control')
      if (!settings.contentType) beforeHead(reply, () => removeUntyped(reply))
      if (stats) mount.options.setHeaders?.(reply, path, stats)
      if (mount.options.preCompressed) addVary(reply, 'accept-encoding')
    },
  }
}

/** Here the options outrank what a handler or hook has set, unless they are turned off. */
function removeOutranked(reply: FastifyReply, settings: SendSettings): void {
  const preset = reply.getHeaders()
  if (preset['cache-control'] && settings.cacheControl) reply.removeHeader('cache-control')
  if (preset['content-type'] && settings.contentType) reply.removeHeader('content-type')
  if (preset.etag && settings.etag) reply.removeHeader('etag')
  if (preset['last-modified'] && settings.lastModified) reply.removeHeader('last-modified')
}

/**
 * A validator that is turned off is unknown to the core, so no condition can match it. The lifetime goes as that of the
 * content, which the core makes private where an answer is for one user.
 */
function described(content: AnyContent, { etag, lastModified, cacheControl }: SendSettings): AnyContent {
  return {
    ...content,
    cacheControl,
    etag: etag ? content.etag : undefined,
    lastModified: lastModified ? content.lastModified : undefined,
  }
}

/** Only at the last moment, or Fastify would put in a type of its own. */
function removeUntyped(reply: FastifyReply): void {
  if (reply.getHeader('content-type') !== UNTYPED) return
  reply.removeHeader('content-type')
  reply.raw.removeHeader('content-type')
}

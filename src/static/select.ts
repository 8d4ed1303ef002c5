// Describes how to send a file that was found. The description is a `Resolution`, from which the code in src/core
// builds the same response that @fastify/static would send.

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

/**
 * A placeholder type for `contentType: false`. It keeps the core from sniffing the content. No app would set this exact
 * type, so the placeholder can be recognized and removed later.
 */
const PLACEHOLDER_TYPE = 'application/octet-stream; type=unknown'

export interface ChosenFile {
  /**
   * The requested path, plus any index filename or extension that was added to find the file, as in `/docs/index.html`.
   * It never includes the suffix of a precompressed copy, such as `.br`.
   */
  pathname: string
  content: AnyContent
  copy: Copy | undefined
}

/** Runs the `onFile` callback, and returns the resolution that sends `file` with the call's settings. */
export async function selectFile(call: FileCall, file: ChosenFile): Promise<Resolution> {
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

  removeOverriddenHeaders(reply, settings)
  const wantsNoCacheControl = !settings.cacheControl && !reply.hasHeader('cache-control')
  const copy = file.copy && { ...file.copy, content: withSendSettings(file.copy.content, settings) }
  // If only the precompressed copy exists (`a.js.br` without `a.js`), the copy also stands in for the original.
  // `content` and `copy.content` must then stay the same object, because `isLoneCopy` detects this case by identity.
  const content = copy && file.content === file.copy?.content ? copy.content : withSendSettings(file.content, settings)
  return {
    kind: 'content',
    content,
    copy,
    key: file.pathname,
    settings: DEFAULT_SETTINGS,
    options: { type: settings.contentType ? undefined : PLACEHOLDER_TYPE },
    ignoresRanges: !settings.acceptRanges,
    onHeaders() {
      exchange.sender.setSentPath(path)
      if (wantsNoCacheControl) reply.removeHeader('cache-control')
      if (!settings.contentType) beforeHead(reply, () => removePlaceholderType(reply))
      if (stats) mount.options.setHeaders?.(reply, path, stats)
      if (mount.options.preCompressed) addVary(reply, 'accept-encoding')
    },
  }
}

/**
 * Removes a header that a handler or hook has set, if an enabled option sets the same header. The core would keep such
 * headers, but in @fastify/static the options override them.
 */
function removeOverriddenHeaders(reply: FastifyReply, settings: SendSettings): void {
  const preset = reply.getHeaders()
  if (preset['cache-control'] && settings.cacheControl) reply.removeHeader('cache-control')
  if (preset['content-type'] && settings.contentType) reply.removeHeader('content-type')
  if (preset.etag && settings.etag) reply.removeHeader('etag')
  if (preset['last-modified'] && settings.lastModified) reply.removeHeader('last-modified')
}

/**
 * Returns a copy of `content` with the caching options applied. An ETag or Last-Modified that is turned off is removed,
 * which keeps conditional requests from matching it. Cache-Control goes on the content and not on the reply, because
 * only then does the core make it `private` in a response that is meant for one user.
 */
function withSendSettings(content: AnyContent, { etag, lastModified, cacheControl }: SendSettings): AnyContent {
  return {
    ...content,
    cacheControl,
    etag: etag ? content.etag : undefined,
    lastModified: lastModified ? content.lastModified : undefined,
  }
}

/**
 * Removes the placeholder Content-Type that stands in for `contentType: false`. This must run just before the headers
 * are written, because Fastify would add its default type if the header were missing any earlier.
 */
function removePlaceholderType(reply: FastifyReply): void {
  if (reply.getHeader('content-type') !== PLACEHOLDER_TYPE) return
  reply.removeHeader('content-type')
  reply.raw.removeHeader('content-type')
}

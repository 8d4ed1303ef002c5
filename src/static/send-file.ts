import { isAbsolute, sep } from 'node:path'
import type { FastifyReply } from 'fastify'
import { deliver, NOT_FOUND, type Resolution } from '../response/deliver.ts'
import type { Mount } from './call.ts'
import { errors } from './errors.ts'
import { FileExchange } from './exchange.ts'
import { toSendSettings } from './options.ts'
import { isCanonical } from './paths.ts'
import { resolve } from './resolve.ts'
import type { SendOptions } from './types.ts'

/** For a file that is replaced just as it is being opened. */
const RETRIES = 2

interface Target {
  pathname: string
  roots: string[]
  options?: SendOptions
}

/** For the plugin's own routes. */
export function serveFile(mount: Mount, reply: FastifyReply, target: Target): FileExchange {
  const exchange = new FileExchange(reply)
  deliver(exchange, () => resolveInRoots(mount, exchange, target), RETRIES)
  return exchange
}

/** For the decorators, which any handler or hook may call. */
export function sendFile(
  mount: Mount,
  reply: FastifyReply,
  pathname: string,
  root: string | undefined,
  options: SendOptions | undefined,
): FastifyReply {
  if (reply.sent || reply.raw.headersSent || FileExchange.of(reply)?.handedOver === false) {
    reply.log.warn('sendFile() ignored: this reply is already being answered')
    return reply
  }
  const roots = root ? [root].flat() : mount.roots
  serveFile(mount, reply, { pathname, roots, options }).markSent()
  return reply
}

async function resolveInRoots(mount: Mount, exchange: FileExchange, target: Target): Promise<Resolution> {
  const { roots, options } = target
  if (typeof target.pathname !== 'string') throw new TypeError('The path of the file must be a string')
  if (roots.length === 0 && !isAbsolute(target.pathname)) return NOT_FOUND
  const pathname = roots.length === 0 ? target.pathname.replaceAll(sep, '/') : target.pathname
  if (!isCanonical(pathname)) throw new errors.FST_STATIC_FORBIDDEN_PATH()

  const settings = options ? toSendSettings({ ...mount.options, ...options }) : mount.settings
  for (const root of roots.length > 0 ? roots : [undefined]) {
    const resolution = await resolve({ mount, exchange, settings, root, pathname })
    if (resolution) return resolution
  }
  return NOT_FOUND
}

import { STATUS_CODES } from 'node:http'
import createError from '@fastify/error'

/** Under the codes and messages of @fastify/static, which apps test for. */
export const errors = {
  FST_STATIC_INVALID_OPTION: createError('FST_STATIC_INVALID_OPTION', '"%s" option %s'),
  FST_STATIC_INVALID_OPTION_VALUE: createError('FST_STATIC_INVALID_OPTION_VALUE', '"%s" option %s', 500, TypeError),
  FST_STATIC_MULTIROOT_LIST_CONFLICT: createError(
    'FST_STATIC_MULTIROOT_LIST_CONFLICT',
    'multi-root with list option is not supported',
    500,
    TypeError,
  ),
  FST_STATIC_INVALID_REDIRECT_URL: createError('FST_STATIC_INVALID_REDIRECT_URL', 'Invalid redirect URL: "%s"', 400),
  FST_STATIC_FORBIDDEN_PATH: createError('FST_STATIC_FORBIDDEN_PATH', 'Forbidden', 403),
}

/** In the shape of the http-errors package, in which @fastify/static reports all other refusals. */
export function httpError(status: number, headers?: Record<string, unknown>): Error {
  return Object.assign(new Error(STATUS_CODES[status]), { status, statusCode: status, expose: true, headers })
}

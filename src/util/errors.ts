// The errors of the helpers in this folder, and the reading of whatever somebody has thrown.
import { isNativeError } from 'node:util/types'
import createError from '@fastify/error'

const InvalidOptionBase = createError('FST_CONTENT_INVALID_OPTION', 'Option "%s" %s', 500, TypeError)

/** An option is unknown or has a bad value. `fault` says how, in words that follow the option's name. */
export class InvalidOption extends InvalidOptionBase {
  /** The option's name, so that a caller can say where it was set without reading the message. */
  readonly option: string

  constructor(option: string, fault: string) {
    super(option, fault)
    this.option = option
  }
}

export const Overloaded = createError('FST_CONTENT_OVERLOADED', 'The server is busy with too many %s', 503)

/** The `code` of a system or Fastify error. */
export function codeOf(error: unknown): string | undefined {
  return (error as { code?: string } | undefined)?.code
}

export function toError(thrown: unknown): Error {
  if (thrown instanceof Error) return thrown
  // Fastify would take an error of another realm, as under Jest, for a body.
  if (isNativeError(thrown)) return Object.assign(new Error((thrown as Error).message, { cause: thrown }), thrown)
  return new Error('The source failed', { cause: thrown })
}

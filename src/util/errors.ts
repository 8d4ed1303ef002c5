// Defines the errors that the utilities in this folder throw, and helpers for inspecting a thrown value.
import { isNativeError } from 'node:util/types'
import createError from '@fastify/error'

const InvalidOptionBase = createError('FST_CONTENT_INVALID_OPTION', 'Option "%s" %s', 500, TypeError)

/** Reports an unknown option or a bad value. `fault` is the part of the message that follows the option's name. */
export class InvalidOption extends InvalidOptionBase {
  /** The option's name, so that a caller can say where it was set without reading the message. */
  readonly option: string

  constructor(option: string, fault: string) {
    super(option, fault)
    this.option = option
  }
}

/** Reports that a `Budget` has no room for a request. */
export const Overloaded = createError('FST_CONTENT_OVERLOADED', 'The server is busy with too many %s', 503)

/** Returns the `code` of a system or Fastify error. */
export function codeOf(error: unknown): string | undefined {
  return (error as { code?: string } | undefined)?.code
}

/** Returns a thrown value as an `Error`, wrapping the value if it is anything else. */
export function toError(thrown: unknown): Error {
  if (thrown instanceof Error) return thrown
  // Copy an error from another realm, such as a Jest sandbox. Such an error fails `instanceof Error`, so Fastify would
  // send it as a response body.
  if (isNativeError(thrown)) return Object.assign(new Error((thrown as Error).message, { cause: thrown }), thrown)
  return new Error('The source failed', { cause: thrown })
}

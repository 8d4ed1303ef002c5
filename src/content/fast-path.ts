// The one thing that built-in sources tell the plugin outside the public contract. It only ever buys speed.
import { descriptionOf } from './description.ts'
import type { AnyContent, Awaitable, Content, Description } from './types.ts'

/** A symbol, so that it survives `{ ...content }` and yet is no promise. */
const FAST_PATH = Symbol('fast path')

/** A buffer to be filled with the content's bytes from `offset` on. */
export interface Target {
  bytes: Buffer
  offset: number
}

/** Holds what sniffing found in one version of the bytes, for as long as the source keeps it. */
export interface SniffCache {
  findings?: object
}

export interface FastPath {
  /** The `read` that this stands in for. A wrapper that replaces it may give other bytes, and so voids the rest. */
  read: Content['read']
  sniffCache?: SniffCache
  /**
   * Fills all of each target, or fails. The buffers are the caller's, and are reused. `last`: they end the response,
   * so this is the time to fail if its bytes were not all of one version.
   */
  readInto?(targets: readonly Target[], last: boolean): Awaitable<void>
  /** Where those buffers come from, if the source has limits of its own. */
  pool?: { take(wanted: number): Buffer; release(buffer: Buffer): void }
}

type FastContent = Content & { [FAST_PATH]?: FastPath }

export function fastPathOf(content: AnyContent): FastPath | undefined {
  const { [FAST_PATH]: fastPath, read } = content as FastContent
  return fastPath?.read === read ? fastPath : undefined
}

export function withFastPath(content: FastContent, fastPath: FastPath): Content {
  // Several times faster than a computed key in a literal.
  content[FAST_PATH] = fastPath
  return content
}

/** Content that `description` describes and `fastPath` reads. */
export function assemble(description: Description & { size: number }, fastPath: FastPath, close: () => void): Content {
  const content = descriptionOf(description) as Content
  content.size = description.size
  content.read = fastPath.read
  content.close = close
  return withFastPath(content, fastPath)
}

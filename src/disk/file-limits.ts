import { aBoolean, aCount, type Rules } from '../option-rules.ts'
import { DEFAULT_POOL_SIZE } from './buffer-pool.ts'

export interface FileLimits {
  /** Bytes of small files kept in memory. Default 32 MiB. */
  cacheSize: number
  /** Descriptors kept open between requests. Default 128. */
  maxOpenFiles: number
  /** Bytes of read buffers kept for reuse. Default 16 MiB. */
  bufferPoolSize: number
  /** Whether files lately seen on a quick local disk are read on the event loop, and not in the thread pool. Default true. */
  inlineReads: boolean
}

export const LIMIT_RULES: Rules<FileLimits> = {
  cacheSize: aCount,
  maxOpenFiles: aCount,
  bufferPoolSize: aCount,
  inlineReads: aBoolean,
}

/** Where one is not given, each of `sharers` stores gets its part of the default. */
export function withDefaultLimits(limits: Partial<FileLimits>, sharers = 1): FileLimits {
  return {
    cacheSize: limits.cacheSize ?? Math.floor((32 * 1024 * 1024) / sharers),
    maxOpenFiles: limits.maxOpenFiles ?? Math.floor(128 / sharers),
    bufferPoolSize: limits.bufferPoolSize ?? Math.floor(DEFAULT_POOL_SIZE / sharers),
    inlineReads: limits.inlineReads ?? true,
  }
}

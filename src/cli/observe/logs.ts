// Provides the gateway's access log and error log. Code that has no Fastify app, such as the primary of a cluster, can
// log through this file too.
import type { Config } from '../config/config.ts'

/** Lines are dropped while this much output is unread, so that a slow reader cannot exhaust the gateway's memory. */
const MAX_UNREAD_BYTES = 16 * 1024 * 1024
/** The numeric levels of Pino, which is Fastify's logger. */
export const LOG_LEVELS = { info: 30, warn: 40, error: 50 }

/** Wraps `stream` so that write errors are ignored. A full disk or a closed pipe must not stop the gateway. */
function logStream(stream: NodeJS.WriteStream): { write(line: string): void } {
  stream.on('error', () => {})
  return {
    write(line) {
      if (stream.writableLength < MAX_UNREAD_BYTES) stream.write(line)
    },
  }
}

// All sites share these two streams, because the process has only one standard output and one standard error.
export const accessLog = logStream(process.stdout)
export const errorLog = logStream(process.stderr)

/**
 * Writes a line to the error log, in the JSON format of Fastify's logger. Use the level `info` to record what an
 * operator did, such as purging the cache. Unlike in most loggers, `info` lines are written even with `--log-level
 * warn`.
 */
export function log({ logLevel }: Config, level: keyof typeof LOG_LEVELS, msg: string, fields?: object): void {
  if (logLevel === 'silent' || (logLevel === 'error' && level !== 'error')) return
  errorLog.write(
    `${JSON.stringify({ level: LOG_LEVELS[level], time: Date.now(), pid: process.pid, ...fields, msg })}\n`,
  )
}

/** Exits with code 0 when the access log has been flushed, or after one second if its reader is too slow. */
export function exitAfterLogs(): void {
  setTimeout(() => process.exit(0), 1000)
  process.stdout.write('', () => process.exit(0))
}

// The streams that the gateway logs to, and the lines of a process that may have no app.
import type { Config } from '../config/config.ts'

/** A reader that falls this far behind loses lines, rather than the gateway its memory. */
const BACKLOG = 16 * 1024 * 1024
const LEVELS = { info: 30, warn: 40, error: 50 }

/** Writes log lines where it can. A full disk or a reader that has gone is no reason to stop serving. */
function logStream(stream: NodeJS.WriteStream): { write(line: string): void } {
  stream.on('error', () => {})
  return {
    write(line) {
      if (stream.writableLength < BACKLOG) stream.write(line)
    },
  }
}

export const [accessLog, errorLog] = [logStream(process.stdout), logStream(process.stderr)]

/** In the form of an app's own lines. What an operator has done, such as a purge, is shown wherever warnings are. */
export function log({ logLevel }: Config, level: keyof typeof LEVELS, msg: string, fields?: object): void {
  if (logLevel === 'silent' || (logLevel === 'error' && level !== 'error')) return
  errorLog.write(`${JSON.stringify({ level: LEVELS[level], time: Date.now(), pid: process.pid, ...fields, msg })}\n`)
}

/** Exits 0 once the access log is out, or its reader has had a second. */
export function exitAfterLogs(): void {
  setTimeout(() => process.exit(0), 1000)
  process.stdout.write('', () => process.exit(0))
}

/** A reader that falls this far behind loses lines, rather than the gateway its memory. */
const BACKLOG = 16 * 1024 * 1024

/** Writes log lines where it can. A full disk or a reader that has gone is no reason to stop serving. */
export function logStream(stream: NodeJS.WriteStream): { write(line: string): void } {
  stream.on('error', () => {})
  return {
    write(line) {
      if (stream.writableLength < BACKLOG) stream.write(line)
    },
  }
}

/** Exits 0 once the access log is out, or its reader has had a second. */
export function exitAfterLogs(): void {
  setTimeout(() => process.exit(0), 1000)
  process.stdout.on('error', () => {}).write('', () => process.exit(0))
}

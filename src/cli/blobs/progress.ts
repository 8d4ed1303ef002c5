import { formatBytes, printable } from '../messages.ts'

/** Quick adds show nothing. */
const QUIET_START = 300
const REDRAW_INTERVAL = 100

/** Passes `chunks` on, and on a terminal shows how far they have come. */
export async function* withProgress(
  label: string,
  size: number | undefined,
  chunks: AsyncIterable<Uint8Array>,
): AsyncGenerator<Uint8Array> {
  const { stderr } = process
  if (!stderr.isTTY) return yield* chunks
  const startedAt = Date.now()
  let done = 0
  const timer = setInterval(() => {
    const elapsed = Date.now() - startedAt
    if (elapsed < QUIET_START) return
    const share = size ? ` of ${formatBytes(size)} (${Math.floor((done / size) * 100)}%)` : ''
    const line = `${formatBytes(done)}${share}, ${formatBytes(Math.round((done / elapsed) * 1000))}/s  ${printable(label)}`
    stderr.write(`\r${line.slice(0, (stderr.columns || 80) - 1)}\x1b[K`)
  }, REDRAW_INTERVAL)
  try {
    for await (const chunk of chunks) {
      done += chunk.length
      yield chunk
    }
  } finally {
    clearInterval(timer)
    if (Date.now() - startedAt >= QUIET_START) stderr.write('\r\x1b[K')
  }
}

// A system call leaves the processor's caches cold, and code that runs between two takes up to twice as long.
// So the responses of one turn of the event loop are first all prepared, then all written, and then all ended.
import type { OutgoingHttpHeaders } from 'node:http'
import type { FastifyReply } from 'fastify'
import { totalLength } from '../content/bytes.ts'

type Raw = FastifyReply['raw']

/**
 * For a response without hooks or trailers that goes straight to a socket. `send` gives the last of `buffers` to
 * `reply.send`, which takes only one. The others go out in the same write, which is cheaper than a stream or a copy.
 */
export function writeInBatch({ raw }: FastifyReply, buffers: Buffer[], send: () => void): void {
  const { writeHead, end } = raw
  if (buffers.length > 1) raw.writeHead = writingAhead(raw, buffers)
  raw.end = endLater
  try {
    send()
  } finally {
    raw.writeHead = writeHead
    raw.end = end
  }
}

function writingAhead(raw: Raw, buffers: Buffer[]): Raw['writeHead'] {
  const { writeHead } = raw
  return (status: number, headers?: unknown): Raw => {
    const fields = headers as OutgoingHttpHeaders
    // Fastify has put the length of the last buffer there.
    if (fields['content-length']) fields['content-length'] = String(totalLength(buffers))
    Reflect.apply(writeHead, raw, [status, fields])
    for (const buffer of buffers.slice(0, -1)) raw.write(buffer)
    return raw
  }
}

/** Unlike `end`, `write` holds its bytes back until the next tick, which comes when no promise is left to run. */
function endLater(this: Raw, payload?: unknown): Raw {
  if (payload) this.write(payload)
  process.nextTick(process.nextTick, () => this.end())
  return this
}

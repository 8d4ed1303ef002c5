// node:cluster accepts each connection in the primary, hands it to a worker, and keeps it open until the worker has
// said that it took it. If the worker dies first, nobody ever answers or closes that connection.
import type { Worker } from 'node:cluster'

interface Handoff {
  seq: number | undefined
  connection: { close(): void }
}

/** When `worker` ends, passes on the connection that it had not yet taken, or closes it if nobody else is serving. */
export function rescueHandoffs({ process: child }: Worker, othersServe: () => boolean): void {
  let pending: Handoff | undefined
  const { send } = child
  child.send = (...args: unknown[]): boolean => {
    const [message, connection] = args as [{ act?: string; seq?: number }, Handoff['connection']]
    if (message.act === 'newconn') pending = { seq: message.seq, connection }
    return Reflect.apply(send, child, args)
  }
  child.on('internalMessage', ({ ack }: { ack?: number }) => {
    if (ack === pending?.seq) pending = undefined
  })
  child.once('close', () => {
    if (!pending) return
    // Held back while a handoff is unanswered, and it is what takes the worker out of the rotation.
    child.emit('disconnect')
    if (othersServe()) child.emit('internalMessage', { cmd: 'NODE_CLUSTER', ack: pending.seq, accepted: false })
    else pending.connection.close()
  })
}

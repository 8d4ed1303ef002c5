// node head-client.mjs <port> <path> <connections> <seconds>: HEAD requests, reported as the wrk script does.
import net from 'node:net'

const [port, path, connections, seconds] = process.argv.slice(2)
const request = Buffer.from(`HEAD ${path} HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n`)
const latencies = []
let errors = 0

for (let count = 0; count < Number(connections); count++) {
  let sentAt
  const send = () => {
    sentAt = performance.now()
    socket.write(request)
  }
  const callback = (length, buffer) => {
    if (buffer.latin1Slice(9, 12) !== '200' || buffer.latin1Slice(length - 4, length) !== '\r\n\r\n') errors++
    latencies.push(performance.now() - sentAt)
    send()
  }
  const onread = { buffer: Buffer.alloc(4096), callback }
  const socket = net.connect({ port: Number(port), host: '127.0.0.1', noDelay: true, onread }, send)
}

const startedAt = performance.now()
setTimeout(() => {
  const elapsed = performance.now() - startedAt
  const p99 = Float64Array.from(latencies).sort()[Math.floor(latencies.length * 0.99)]
  console.log(`RESULT ${latencies.length} 0 ${elapsed * 1000} ${p99 * 1000} ${errors}`)
  process.exit()
}, Number(seconds) * 1000)

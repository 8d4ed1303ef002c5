// The least that a Node.js server can do for a range: no routing, conditions or cache, and two headers.
// node bare-peer.mjs memory|disk ROOT PORT
import fs from 'node:fs'
import http from 'node:http'
import { crc32 } from 'node:zlib'

const [kind, root, port] = process.argv.slice(2)
const files = new Map()
const idle = []
const waiting = []

function fileAt(url) {
  if (!files.has(url)) files.set(url, kind === 'memory' ? fs.readFileSync(root + url) : fs.openSync(root + url))
  return files.get(url)
}

function answer({ url, headers }, response) {
  if (!headers.range) return fs.createReadStream(root + url).pipe(response)
  const [first, last] = headers.range.slice('bytes='.length).split('-').map(Number)
  const length = last - first + 1
  const body = kind === 'memory' ? fileAt(url).subarray(first, last + 1) : (idle.pop() ?? Buffer.alloc(length))
  if (kind === 'disk') {
    fs.readSync(fileAt(url), body, 0, length, first)
    crc32(body)
  }
  response.writeHead(206, { 'content-range': `bytes ${first}-${last}/*`, 'content-length': length })
  response.write(body, () => {
    if (kind === 'disk') idle.push(body)
    response.end()
  })
}

// In batches, as ours does.
function answerWaiting() {
  for (const [request, response] of waiting.splice(0)) answer(request, response)
}

http
  .createServer({ keepAliveTimeout: 0 }, (...exchange) => waiting.push(exchange) === 1 && setImmediate(answerWaiting))
  .listen(port, '127.0.0.1')

// DAGs and CAR files as the IPFS libraries write them, DAGs as they never would, and a gateway.
import { createHash } from 'node:crypto'
import fs from 'node:fs'
import { pipeline } from 'node:stream/promises'
import { CarWriter } from '@ipld/car/writer'
import * as dagPb from '@ipld/dag-pb'
import { UnixFS } from 'ipfs-unixfs'
import { importer } from 'ipfs-unixfs-importer'
import { CID } from 'multiformats/cid'
import * as Digest from 'multiformats/hashes/digest'
import { startOrigin } from './origin.ts'

/** Blocks by CID, and a blockstore over them that notes in `asked` what it was asked for. */
export class Blocks extends Map {
  asked = []

  blockstore = {
    put: (cid, bytes) => void this.set(String(cid), bytes),
    get: (cid) => {
      this.asked.push(String(cid))
      if (!this.has(String(cid))) throw new Error('not found')
      return [this.get(String(cid))]
    },
  }

  /** Imports `{ path: bytes }`, and gives the CID of the folder. */
  async folder(files, options) {
    const entries = Object.entries(files).map(([path, bytes]) => ({ path, content: Buffer.from(bytes) }))
    return lastCid(importer(entries, this.blockstore, { wrapWithDirectory: true, ...options }))
  }

  /** Imports a file that has no name. */
  file(content, options) {
    return lastCid(importer([{ content }], this.blockstore, options))
  }

  raw(bytes, codec = 0x55) {
    const cid = rawCid(bytes, codec)
    this.set(String(cid), Buffer.from(bytes))
    return cid
  }

  /** A node that says whatever it is told to. `links` are CIDs, or pairs of a name and a CID. */
  node(fields, links = []) {
    const Links = links.map((link) => (Array.isArray(link) ? { Name: link[0], Hash: link[1] } : { Hash: link }))
    return this.raw(dagPb.encode(dagPb.prepare({ Data: new UnixFS(fields).marshal(), Links })), dagPb.code)
  }

  /** A file that says its parts are of these sizes. */
  joining(parts, sizes) {
    return this.node({ type: 'file', blockSizes: sizes.map(BigInt) }, parts)
  }

  writeCar(path, roots) {
    return writeCar(path, roots, async (put) => {
      for (const [cid, bytes] of this) await put(CID.parse(cid), bytes)
    })
  }
}

export const rawCid = (bytes, codec = 0x55) =>
  CID.createV1(codec, Digest.create(0x12, createHash('sha256').update(bytes).digest()))

export const inlineCid = (bytes) => CID.createV1(0x55, Digest.create(0, Buffer.from(bytes)))

export async function lastCid(imported) {
  let last
  for await (const { cid } of imported) last = cid
  return last
}

/** `fill` gets the function that adds a block. */
export async function writeCar(path, roots, fill) {
  const { writer, out } = CarWriter.create(roots)
  const written = pipeline(out, fs.createWriteStream(path))
  await fill((cid, bytes) => writer.put({ cid, bytes }))
  await Promise.all([writer.close(), written])
  return path
}

/** A trustless gateway that takes no ranges. `send` may spoil an answer. */
export function startGateway(t, blocks, send = (response, block) => response.end(block)) {
  return startOrigin(t, (request, response) => {
    const [, cid] = /^\/ipfs\/(\w+)\?(?:.*&)?format=raw$/.exec(request.url) ?? []
    if (request.headers.accept !== 'application/vnd.ipld.raw') return response.writeHead(406).end()
    if (!blocks.has(cid)) return response.writeHead(404).end()
    response.setHeader('content-type', 'application/vnd.ipld.raw').setHeader('etag', `"${cid}.raw"`)
    send(response, blocks.get(cid), request)
  })
}

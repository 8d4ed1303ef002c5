import assert from 'node:assert/strict'
import { crc32, deflateRawSync } from 'node:zlib'
import yauzl from 'yauzl'

/** The members of an archive by their names, as another library reads them. It checks their CRCs and names. */
export async function unpack(bytes) {
  const archive = await yauzl.fromBufferPromise(bytes)
  const files = {}
  for await (const entry of archive.eachEntry()) {
    assert.equal(files[entry.fileName], undefined, `${entry.fileName} comes twice`)
    files[entry.fileName] = Buffer.concat(await (await archive.openReadStreamPromise(entry)).toArray())
    assert.equal(crc32(files[entry.fileName]), entry.crc32, entry.fileName)
  }
  return files
}

/** A ZIP of `entries`, in the order given. `fields`, or what it gives for a name, overrules those of the headers. */
export function zip(entries, fields = {}) {
  const [locals, directory] = [[], []]
  let offset = 0
  for (const [name, content] of Object.entries(entries)) {
    const plain = Buffer.from(content)
    const {
      flags = 0,
      method = 0,
      crc = crc32(plain),
      size = plain.length,
      mode = 0,
      rawName = Buffer.from(name),
      data = method === 8 ? deflateRawSync(plain) : plain,
    } = typeof fields === 'function' ? fields(name) : fields
    const shared = Buffer.alloc(26)
    shared.writeUInt16LE(20, 0)
    shared.writeUInt16LE(flags, 2)
    shared.writeUInt16LE(method, 4)
    shared.writeUInt32LE(crc, 10)
    shared.writeUInt32LE(data.length, 14)
    shared.writeUInt32LE(size, 18)
    shared.writeUInt16LE(rawName.length, 22)
    const place = Buffer.alloc(14)
    place.writeUInt16LE(mode, 8)
    place.writeUInt32LE(offset, 10)
    locals.push(Buffer.from('PK\x03\x04'), shared, rawName, data)
    directory.push(Buffer.from('PK\x01\x02\x14\x00'), shared, place, rawName)
    offset += 30 + rawName.length + data.length
  }
  const end = Buffer.concat([Buffer.from('PK\x05\x06')], 22)
  end.writeUInt16LE((directory.length / 4) % 2 ** 16, 8)
  end.writeUInt16LE((directory.length / 4) % 2 ** 16, 10)
  end.writeUInt32LE(Buffer.concat(directory).length, 12)
  end.writeUInt32LE(offset, 16)
  return Buffer.concat([...locals, ...directory, end])
}

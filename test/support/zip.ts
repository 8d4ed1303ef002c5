import { crc32 } from 'node:zlib'

/** A ZIP of uncompressed entries, in the order given. */
export function zip(entries) {
  const [locals, directory] = [[], []]
  let offset = 0
  for (const [name, content] of Object.entries(entries)) {
    const data = Buffer.from(content)
    const shared = Buffer.alloc(26)
    shared.writeUInt16LE(20, 0)
    shared.writeUInt32LE(crc32(data), 10)
    shared.writeUInt32LE(data.length, 14)
    shared.writeUInt32LE(data.length, 18)
    shared.writeUInt16LE(name.length, 22)
    const place = Buffer.alloc(14)
    place.writeUInt32LE(offset, 10)
    locals.push(Buffer.from('PK\x03\x04'), shared, Buffer.from(name), data)
    directory.push(Buffer.from('PK\x01\x02\x14\x00'), shared, place, Buffer.from(name))
    offset += 30 + name.length + data.length
  }
  const end = Buffer.concat([Buffer.from('PK\x05\x06')], 22)
  end.writeUInt16LE(directory.length / 4, 8)
  end.writeUInt16LE(directory.length / 4, 10)
  end.writeUInt32LE(Buffer.concat(directory).length, 12)
  end.writeUInt32LE(offset, 16)
  return Buffer.concat([...locals, ...directory, end])
}

const NONE = 0xffffffff
const END_OF_CHAIN = 0xfffffffe

/**
 * A compound file whose root holds empty streams of these `names`, the first of which has `embedded` as children.
 * Its directory starts `gap` sectors in and runs backwards, so that only the allocation table leads through it.
 */
export function cfb(names, { embedded = [], classId = 0, gap = 0 } = {}) {
  const entries = ['Root Entry', ...names, ...embedded].map((name, id, all) => {
    const entry = Buffer.alloc(128)
    entry.writeUInt16LE(entry.write(name, 'utf16le') + 2, 64)
    const isLast = id === 0 || id === names.length || id === all.length - 1
    entry.fill(0xff, 68, 80).writeUInt32LE(isLast ? NONE : id + 1, id % 2 ? 68 : 72)
    return entry
  })
  entries[0].writeUInt32LE(1, 76)
  entries[0].writeUInt32LE(classId, 80)
  if (embedded.length > 0) entries[1].writeUInt32LE(names.length + 1, 76)

  const sectors = Math.ceil(entries.length / 4)
  const tables = Math.ceil((gap + sectors) / 127)
  const first = tables + gap + sectors - 1
  const file = Buffer.alloc((first + 2) * 512)
  file.write('d0cf11e0a1b11ae1', 'hex')
  file.writeUInt16LE(9, 30)
  file.writeUInt32LE(first, 48)
  for (let table = 0; table < tables; table++) file.writeUInt32LE(table, 76 + table * 4)
  for (let index = 0; index < sectors; index++) {
    const sector = first - index
    file.writeUInt32LE(index === sectors - 1 ? END_OF_CHAIN : sector - 1, 512 + sector * 4)
    Buffer.concat(entries.slice(index * 4, index * 4 + 4)).copy(file, (sector + 1) * 512)
  }
  return file
}

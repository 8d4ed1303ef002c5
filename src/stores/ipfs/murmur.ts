// The first half of MurmurHash3_x64_128 with a seed of 0, by which a sharded folder places its names.
const C1 = 0x87c37b91114253d5n
const C2 = 0x4cf5ad432745937fn

const wrap = (value: bigint): bigint => BigInt.asUintN(64, value)
const rotate = (value: bigint, bits: bigint): bigint => wrap(value << bits) | (value >> (64n - bits))

export function murmur64(name: string): bigint {
  const length = Buffer.byteLength(name)
  const tailAt = length - (length % 16)
  const padded = Buffer.alloc(tailAt + 16)
  padded.write(name)
  const low = (at: number): bigint => wrap(rotate(wrap(padded.readBigUInt64LE(at) * C1), 31n) * C2)
  const high = (at: number): bigint => wrap(rotate(wrap(padded.readBigUInt64LE(at + 8) * C2), 33n) * C1)

  let [h1, h2] = [0n, 0n]
  for (let at = 0; at < tailAt; at += 16) {
    h1 = wrap((rotate(h1 ^ low(at), 27n) + h2) * 5n + 0x52dce729n)
    h2 = wrap((rotate(h2 ^ high(at), 31n) + h1) * 5n + 0x38495ab5n)
  }
  h1 ^= low(tailAt) ^ BigInt(length)
  h2 ^= high(tailAt) ^ BigInt(length)
  h1 = wrap(h1 + h2)
  h2 = wrap(h2 + h1)
  return wrap(avalanche(h1) + avalanche(h2))
}

function avalanche(value: bigint): bigint {
  const once = wrap((value ^ (value >> 33n)) * 0xff51afd7ed558ccdn)
  const twice = wrap((once ^ (once >> 33n)) * 0xc4ceb9fe1a85ec53n)
  return twice ^ (twice >> 33n)
}

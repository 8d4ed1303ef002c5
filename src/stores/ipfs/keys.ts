import { bases } from 'multiformats/basics'
import { CID, type MultibaseDecoder } from 'multiformats/cid'
import { InvalidCid } from './errors.ts'

/** Decoding base 58 takes quadratic time. */
const LONGEST_CID = 512
const NOT_NAMES = new Set(['', '.', '..'])

export interface IpfsPath {
  /** Absent for a path under the store's root. */
  cid: CID | undefined
  names: string[]
}

export function parseCid(text: string): CID | undefined {
  if (text.length > LONGEST_CID) return undefined
  const base = Object.values(bases).find(({ prefix }) => text.startsWith(prefix))
  try {
    return CID.parse(text, base?.decoder as MultibaseDecoder<string> | undefined)
  } catch {
    return undefined
  }
}

export function isName(name: string): boolean {
  return !NOT_NAMES.has(name) && !name.includes('/')
}

/** `undefined` for a key that nothing can have. The empty key is the root. */
export function parseKey(key: string): IpfsPath | undefined {
  const names = key === '' ? [] : key.split('/')
  if (!names.every(isName)) return undefined
  const [namespace, text, ...rest] = names
  if (namespace !== 'ipfs' || text === undefined) return { cid: undefined, names }
  const cid = parseCid(text)
  if (cid) return { cid, names: rest }
  // The plugin looks for `<key>.html` and `<key>.br` by itself, which must not fail a request for a good CID.
  if (rest.length === 0 && parseCid(text.replace(/\..*/s, ''))) return undefined
  throw new InvalidCid()
}

import { unescape as percentDecode } from 'node:querystring'
import { compareNames } from '../../core/content/keys.ts'
import type { BrowseContext, FolderEntry } from '../../core/content/types.ts'
import type { OriginClient } from '../http/client.ts'
import { originFailure } from '../http/transfer.ts'
import { encodeStrictly } from '../http/urls.ts'

/** A page has up to 1000 keys of up to 1024 bytes, each of which may be written as three. */
const LONGEST_PAGE = 8 * 1024 * 1024
const MOST_EMPTY_PAGES = 200
const ENTITIES: Record<string, string> = { amp: '&', lt: '<', gt: '>', quot: '"', apos: "'" }

interface Page {
  entries: FolderEntry[]
  token: string | undefined
}

/** The entries under `prefix` by ListObjectsV2, or `undefined` if there are none and `isTop` is false. */
export async function listPrefix(
  client: OriginClient,
  bucketPath: string,
  prefix: string,
  { after, signal, isTop }: BrowseContext & { isTop: boolean },
): Promise<AsyncIterable<FolderEntry> | undefined> {
  const fetchPage = async (from: Record<string, string>): Promise<Page | undefined> => {
    const query = Object.entries({ 'list-type': '2', delimiter: '/', 'encoding-type': 'url', prefix, ...from })
    const path = `${bucketPath}?${query.map(([name, value]) => `${name}=${encodeStrictly(value.toWellFormed())}`).join('&')}`
    const transfer = await client.get(path, {}, signal)
    if (transfer === 'folder') return undefined
    const xml = await transfer?.text(LONGEST_PAGE, signal).finally(() => transfer.close())
    if (xml !== undefined && !xml.includes('</ListBucketResult>'))
      throw originFailure(`${transfer?.label} gave no listing`)
    return xml === undefined ? undefined : parsePage(xml, prefix)
  }
  let found = isTop || Boolean(after)
  /** The next page that has something to show, or else the last. S3 may send empty ones amid deleted keys. */
  const nextPage = async (from: Record<string, string>): Promise<Page | undefined> => {
    for (let count = 0; count < MOST_EMPTY_PAGES; count++) {
      const page = await fetchPage(from)
      if (!page) return undefined
      if (page.token === from['continuation-token'] && page.token && page.entries.length > 0)
        throw originFailure(`The listing of ${bucketPath}${prefix} gave the same page again`)
      found ||= page.entries.length > 0
      // Leaves out the folder's own marker, and the subfolder that the last page ended on.
      page.entries = page.entries.filter(({ name }) => compareNames(name, after ?? '') > 0)
      if (page.entries.length > 0 || !page.token) return page
      from = { 'continuation-token': page.token }
    }
    throw originFailure(`The listing of ${bucketPath}${prefix} gave ${MOST_EMPTY_PAGES} empty pages in a row`)
  }
  const first = await nextPage(after ? { 'start-after': prefix + after } : {})
  if (!first || !found) return undefined

  async function* entries(): AsyncGenerator<FolderEntry> {
    let page = first
    while (page) {
      yield* page.entries
      page = page.token ? await nextPage({ 'continuation-token': page.token }) : undefined
    }
  }
  return entries()
}

function parsePage(xml: string, prefix: string): Page {
  const encoded = field(xml, 'EncodingType') === 'url'
  const nameOf = (key = ''): string => (encoded ? percentDecode(key.replaceAll('+', ' ')) : key).slice(prefix.length)
  const files = elements(xml, 'Contents').map((file) => ({
    name: nameOf(field(file, 'Key')),
    size: Number(field(file, 'Size')),
    lastModified: new Date(field(file, 'LastModified') ?? ''),
    etag: field(file, 'ETag'),
  }))
  const folders = elements(xml, 'CommonPrefixes').map((folder) => ({ name: nameOf(field(folder, 'Prefix')) }))
  const isTruncated = field(xml, 'IsTruncated') === 'true'
  const token = isTruncated ? field(xml, 'NextContinuationToken') : undefined
  if (isTruncated && !token)
    throw originFailure(`The listing of ${prefix} is truncated, and has no token to go on with`)
  return {
    entries: [...files, ...folders].sort((a, b) => compareNames(a.name, b.name)),
    token,
  }
}

function elements(xml: string, name: string): string[] {
  return xml
    .split(`<${name}>`)
    .slice(1)
    .map((rest) => rest.slice(0, rest.indexOf(`</${name}>`)))
}

function field(xml: string, name: string): string | undefined {
  return elements(xml, name)[0]?.replace(/&(#x?)?(\w+);/g, (entity, numeric: string | undefined, value: string) =>
    numeric ? String.fromCodePoint(Number.parseInt(value, numeric === '#' ? 10 : 16)) : (ENTITIES[value] ?? entity),
  )
}

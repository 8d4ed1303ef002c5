// Lists one folder of a bucket with S3's ListObjectsV2, a page at a time. It parses only the few XML elements that a
// listing needs.

import { unescape as percentDecode } from 'node:querystring'
import { compareNames } from '../../core/content/keys.ts'
import type { BrowseContext, FolderEntry } from '../../core/content/types.ts'
import type { OriginClient } from '../http/client.ts'
import { originFailure } from '../http/transfer.ts'
import { encodeStrictly } from '../http/urls.ts'

/**
 * Bounds the XML of one listing page. A page has up to 1000 keys of up to 1024 bytes, and URL encoding may triple their
 * length.
 */
const MAX_PAGE_BYTES = 8 * 1024 * 1024
/** How many consecutive pages without entries are followed before the listing fails. */
const MAX_EMPTY_PAGES = 200
const XML_ENTITIES: Record<string, string> = { amp: '&', lt: '<', gt: '>', quot: '"', apos: "'" }

interface Page {
  entries: FolderEntry[]
  /** The continuation token for the next page. The last page has none. */
  continuationToken: string | undefined
}

/**
 * Returns the entries under `prefix`, or `undefined` if the folder does not exist. S3 has no real folders, so a prefix
 * without keys counts as missing. There are two exceptions, which give an empty listing: the store's root (`isRoot`),
 * and a listing that continues from an earlier page (`after`). If `isRecursive` is set, the objects at every depth are
 * listed, and subfolders get no entries of their own.
 */
export async function listPrefix(
  client: OriginClient,
  bucketPath: string,
  prefix: string,
  { after, signal, isRoot, isRecursive }: BrowseContext & { isRoot: boolean; isRecursive?: boolean },
): Promise<AsyncIterable<FolderEntry> | undefined> {
  const fetchPage = async (from: Record<string, string>): Promise<Page | undefined> => {
    const grouping = isRecursive ? undefined : { delimiter: '/' }
    const parameters = { 'list-type': '2', ...grouping, 'encoding-type': 'url', prefix, ...from }
    const query = Object.entries(parameters)
      .map(([name, value]) => `${name}=${encodeStrictly(value.toWellFormed())}`)
      .join('&')
    const transfer = await client.get(`${bucketPath}?${query}`, {}, signal)
    if (!transfer || transfer === 'folder') return undefined
    const xml = await transfer.text(MAX_PAGE_BYTES, signal).finally(() => transfer.close())
    if (!xml.includes('</ListBucketResult>')) throw originFailure(`${transfer.label} gave no listing`)
    return parsePage(xml, prefix)
  }

  let folderExists = isRoot || Boolean(after)
  /** Returns the next page that has entries, or else the last page. S3 may send empty pages amid deleted keys. */
  const nextPage = async (from: Record<string, string>): Promise<Page | undefined> => {
    for (let count = 0; count < MAX_EMPTY_PAGES; count++) {
      const page = await fetchPage(from)
      if (!page) return undefined
      if (page.continuationToken === from['continuation-token'] && page.continuationToken && page.entries.length > 0)
        throw originFailure(`The listing of ${bucketPath}${prefix} gave the same page again`)
      folderExists ||= page.entries.length > 0
      // Keep only the names that sort after `after`. This drops the object that stands for the folder itself, whose
      // name is empty. It also drops a subfolder that ended the caller's previous page, which S3 lists again.
      page.entries = page.entries.filter(({ name }) => compareNames(name, after ?? '') > 0)
      if (page.entries.length > 0 || !page.continuationToken) return page
      from = { 'continuation-token': page.continuationToken }
    }
    throw originFailure(`The listing of ${bucketPath}${prefix} gave ${MAX_EMPTY_PAGES} empty pages in a row`)
  }
  const firstPage = await nextPage(after ? { 'start-after': prefix + after } : {})
  if (!firstPage || !folderExists) return undefined

  async function* pagedEntries(): AsyncGenerator<FolderEntry> {
    let page = firstPage
    while (page) {
      yield* page.entries
      page = page.continuationToken ? await nextPage({ 'continuation-token': page.continuationToken }) : undefined
    }
  }
  return pagedEntries()
}

/** Parses a ListBucketResult. The entries are sorted, and their names are relative to `prefix`. */
function parsePage(xml: string, prefix: string): Page {
  const isUrlEncoded = xmlText(xml, 'EncodingType') === 'url'
  const relativeName = (key = ''): string =>
    (isUrlEncoded ? percentDecode(key.replaceAll('+', ' ')) : key).slice(prefix.length)
  const files = xmlElements(xml, 'Contents').map((file) => ({
    name: relativeName(xmlText(file, 'Key')),
    size: Number(xmlText(file, 'Size')),
    lastModified: new Date(xmlText(file, 'LastModified') ?? ''),
    etag: xmlText(file, 'ETag'),
  }))
  const folders = xmlElements(xml, 'CommonPrefixes').map((folder) => ({
    name: relativeName(xmlText(folder, 'Prefix')),
  }))
  const isTruncated = xmlText(xml, 'IsTruncated') === 'true'
  const continuationToken = isTruncated ? xmlText(xml, 'NextContinuationToken') : undefined
  if (isTruncated && !continuationToken)
    throw originFailure(`The listing of ${prefix} is truncated, and has no token to go on with`)
  return {
    entries: [...files, ...folders].sort((a, b) => compareNames(a.name, b.name)),
    continuationToken,
  }
}

/** Returns the raw content of every element called `name`. */
function xmlElements(xml: string, name: string): string[] {
  return xml
    .split(`<${name}>`)
    .slice(1)
    .map((rest) => rest.slice(0, rest.indexOf(`</${name}>`)))
}

/** Returns the text of the first element called `name`, with its XML entities decoded. */
function xmlText(xml: string, name: string): string | undefined {
  const [content] = xmlElements(xml, name)
  return content?.replace(/&(#x?)?(\w+);/g, decodeXmlEntity)
}

/** Decodes one entity. `numericPrefix` is `#` or `#x` in a character reference. An invalid entity is left as it is. */
function decodeXmlEntity(entity: string, numericPrefix: string | undefined, value: string): string {
  if (!numericPrefix) return XML_ENTITIES[value] ?? entity
  const radix = numericPrefix === '#' ? 10 : 16
  const codePoint = Number.parseInt(value, radix)
  return codePoint <= 0x10ffff ? String.fromCodePoint(codePoint) : entity
}

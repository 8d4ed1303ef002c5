import { unescape as percentDecode } from 'node:querystring'
import { Memos } from '../../content/description.ts'
import { identified } from '../../content/keys.ts'
import type { AnyContent, OpenContext, Store } from '../../content/types.ts'
import { checkOption, checkOptions } from '../../option-rules.ts'
import { OriginClient } from './client.ts'
import { openObject } from './open.ts'
import { anHttpUrl, ORIGIN_RULES, type OriginOptions } from './options.ts'
import { encodePath, isObjectKey, originId } from './urls.ts'

export type HttpStoreOptions = OriginOptions

export interface RemoteStore extends Store {
  open(key: string, context?: OpenContext): Promise<AnyContent | undefined>
  close(): Promise<void>
}

/** The objects under `baseUrl`, which is a folder with or without its slash. Its query and user go with every request. */
export function httpStore(baseUrl: string | URL, options: HttpStoreOptions = {}): RemoteStore {
  checkOption('baseUrl', baseUrl, anHttpUrl)
  checkOptions(options, ORIGIN_RULES)
  const url = new URL(baseUrl)
  const base = url.pathname.replace(/\/?$/, '/')
  const headers = { ...basicAuthorization(url), ...options.headers }
  const client = new OriginClient({ origin: url.origin }, { ...options, headers })
  const origin = { client, memos: new Memos() }
  return identified<RemoteStore>(originId(url.origin + base, headers, url.search), {
    // Under a base of "/", a leading slash would make the path look like another host's URL.
    open: async (key, context) =>
      isObjectKey(key) && !key.startsWith('/')
        ? openObject(origin, base + encodePath(key) + url.search, context)
        : undefined,
    close: () => client.close(),
  })
}

function basicAuthorization({ username, password }: URL): Record<string, string> {
  if (!username && !password) return {}
  return { authorization: `Basic ${Buffer.from(percentDecode(`${username}:${password}`)).toString('base64')}` }
}

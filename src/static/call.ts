import { basename, dirname, resolve } from 'node:path'
import type { Content } from '../content/types.ts'
import type { FileExchange } from './exchange.ts'
import type { SendSettings } from './options.ts'
import { asFolder, type Stores } from './stores.ts'
import type { FastifyStaticOptions } from './types.ts'

const FROM_THE_START = { offset: 0 }

/** One registration of the plugin. */
export interface Mount {
  options: FastifyStaticOptions
  settings: SendSettings
  roots: string[]
  prefix: string
  stores: Stores
}

/** One request for a path under one root. */
export interface Call {
  mount: Mount
  exchange: FileExchange
  settings: SendSettings
  /** Absent where `pathname` is an absolute path on disk. */
  root: string | undefined
  pathname: string
}

/** Where `pathname`, which is canonical, lies on disk. */
export function locate({ root }: Call, pathname: string): string {
  return root ? resolve(root, `./${pathname}`) : resolve(pathname)
}

/** The file is closed with the exchange. */
export async function open(call: Call, pathname: string): Promise<Content | 'folder' | undefined> {
  const { mount, exchange } = call
  const [root, key] = toKey(call, pathname)
  const place = await mount.stores.placeOf(root)
  if (!place) return undefined
  if (key === '') return 'folder'
  const context = { folderMarkers: true, hint: FROM_THE_START, log: exchange.reply.log }
  const content = await place.store.open(place.folder + key, context)
  if (content) exchange.disposables.own(content)
  return content?.folderMarker ? 'folder' : content
}

/** Unlike `open`, this holds a folder to its exact spelling. */
export async function isListable(call: Call, pathname: string): Promise<boolean> {
  const [root, key] = toKey(call, pathname)
  const place = await call.mount.stores.placeOf(root)
  return (await place?.store.browse(place.folder + asFolder(key))) !== undefined
}

function toKey({ root }: Call, pathname: string): [root: string, key: string] {
  if (!root) return [dirname(pathname), basename(pathname)]
  return [root, pathname.startsWith('/') ? pathname.slice(1) : pathname]
}

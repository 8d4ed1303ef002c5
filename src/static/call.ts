import { resolve } from 'node:path'
import type { FileExchange } from './exchange.ts'
import type { Files } from './files.ts'
import type { SendSettings } from './options.ts'
import type { FastifyStaticOptions } from './types.ts'

/** One registration of the plugin. */
export interface Mount {
  options: FastifyStaticOptions
  settings: SendSettings
  roots: string[]
  prefix: string
  files: Files
}

/** One request for a path under one root. */
export interface Call {
  mount: Mount
  exchange: FileExchange
  settings: SendSettings
  /** Absent where `pathname` is a file's absolute path. */
  root: string | undefined
  pathname: string
  /** Whether a route or `allowedPath` may stand guard over the path, so that no other spelling must reach it. */
  guarded: boolean
}

/** Where `pathname`, which is canonical, lies on disk. */
export function locate({ root }: Call, pathname: string): string {
  return root ? resolve(root, `./${pathname}`) : resolve(pathname)
}

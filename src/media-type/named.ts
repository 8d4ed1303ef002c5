import mime from 'mime-types'
import type { Form } from './findings.ts'
import { formsOf, MARKUP } from './forms.ts'
import { essenceOf, spell } from './kinds.ts'

/** The user's types, by lower-case extension without the dot. */
export type CustomTypes = ReadonlyMap<string, NamedType>

export interface NamedType {
  type: string
  /** From the `types` option, which is trusted and sent as given. */
  custom: boolean
  /** The forms that content of this name may take. */
  forms: readonly Form[]
  /** Gzip under this name is a coding of the type. */
  mayBeGzipped?: boolean
}

/** Extensions that mime-types lacks or gives to a forgotten format, spelled as their bytes would be. */
const EXTRA_TYPES = new Map([
  ['ac3', 'audio/vnd.dolby.dd-raw'],
  ['arw', 'image/x-sony-arw'],
  ['astro', 'text/plain'],
  ['cr2', 'image/x-canon-cr2'],
  ['cur', 'image/vnd.microsoft.icon'],
  ['diff', 'text/plain'],
  ['jsonl', 'application/x-ndjson'],
  ['mpc', 'audio/x-musepack'],
  ['msi', 'application/x-msi'],
  ['ndjson', 'application/x-ndjson'],
  ['nef', 'image/x-nikon-nef'],
  ['parquet', 'application/vnd.apache.parquet'],
  ['patch', 'text/plain'],
  ['pef', 'image/x-pentax-pef'],
  ['skp', 'application/vnd.sketchup.skp'],
  ['sqlite', 'application/vnd.sqlite3'],
  ['srw', 'image/x-samsung-srw'],
  ['svelte', 'text/plain'],
  ['tgz', 'application/gzip'],
  ['vue', 'text/plain'],
  ['zst', 'application/zstd'],
])

/** Extensions whose files take other forms than the rest of their type. */
const OWN_FORMS = new Map<string, readonly Form[]>([
  ['astro', MARKUP],
  ['bat', ['text']],
  // As text it is Graphviz.
  ['dot', ['cfb']],
  ['svelte', MARKUP],
  ['vue', MARKUP],
  ['x3dz', ['gzip', 'html', 'xml']],
])

export function toCustomTypes(types: Record<string, string>): CustomTypes {
  return new Map(
    Object.entries(types).map(([extension, type]) => [
      extension.replace(/^\./, '').toLowerCase(),
      { type: type.trim(), custom: true, forms: formsOf(essenceOf(type)) },
    ]),
  )
}

/** In lower case. Neither `html` nor `.html` has one. */
function extensionOf(name: string): string | undefined {
  const dot = name.lastIndexOf('.')
  return dot > name.lastIndexOf('/') + 1 ? name.slice(dot + 1).toLowerCase() : undefined
}

/** The type that the first of `names` with a known extension declares. */
export function namedType(names: readonly (string | undefined)[], custom?: CustomTypes): NamedType | undefined {
  for (const name of names) {
    const extension = name && extensionOf(name)
    if (!extension) continue
    const named = custom?.get(extension) ?? knownType(extension)
    if (named) return named
  }
  return undefined
}

/** No more than the extensions that are known. */
const knownTypes = new Map<string, NamedType>()

/** The same object each time, so that what follows from it can be remembered. */
function knownType(extension: string): NamedType | undefined {
  if (knownTypes.has(extension)) return knownTypes.get(extension)
  const listed = EXTRA_TYPES.get(extension) ?? mime.types[extension]
  if (!listed) return undefined
  const type = spell(listed)
  const forms = OWN_FORMS.get(extension) ?? formsOf(type)
  const named = { type, custom: false, forms, mayBeGzipped: extension === 'svgz' }
  knownTypes.set(extension, named)
  return named
}

// Reads the YAML file that `--config` names. Each setting is returned with its line number. Its value stays unparsed
// text, like the value of a flag or a variable.
import { readFileSync } from 'node:fs'
import { dirname, resolve } from 'node:path'
import { isAlias, isMap, isNode, isScalar, isSeq, LineCounter, parseDocument } from 'yaml'
import { decodeText, nearestName, UsageError } from '../arguments.ts'
import {
  CERTIFICATE_ROWS,
  type Flag,
  flagName,
  type Layer,
  LINES,
  type RawSetting,
  SERVER_ROWS,
  SITE_ROWS,
  URL_WITH_SECRET,
} from './flags.ts'
import { fillVariables } from './variables.ts'

/** One entry of the `sites` list. */
export interface FileSite {
  /** The file and line at which the entry begins. */
  place: string
  layer: Layer
}

/** The parts of a flag's definition that affect how its value is written in the file. */
type FileSyntax = Pick<Flag, 'repeats' | 'isPath' | 'joiner' | 'secret'>
type Row = [key: string, syntax: FileSyntax]

const SOURCE_ROW: Row = ['source', { isPath: true, repeats: LINES, secret: URL_WITH_SECRET }]
const SITE_LEVEL_ROWS: Row[] = [...SITE_ROWS, ...CERTIFICATE_ROWS, SOURCE_ROW, ['hosts', { repeats: /,/ }]]
const TOP_LEVEL_ROWS: Row[] = [...SERVER_ROWS, ...SITE_ROWS, SOURCE_ROW]

/** Returns the top-level settings of the file, and its sites if it has a `sites` list. */
export function readConfigFile(file: string): { top: Layer; sites: FileSite[] | undefined } {
  const lineCounter = new LineCounter()
  // The failsafe schema keeps every value as the text that was written. Pretty errors are off because they quote the
  // faulty line, which may hold a secret.
  const document = parseDocument(readConfigText(file), { lineCounter, schema: 'failsafe', prettyErrors: false })
  const placeAt = (offset = 0): string => `${file}, line ${lineCounter.linePos(offset).line}`
  const placeOf = (node: unknown): string => placeAt(isNode(node) ? node.range?.[0] : undefined)
  const [fault] = document.errors
  if (fault) throw new UsageError(`${placeAt(fault.pos[0])}: ${fault.message}`)

  function resolveAlias(node: unknown): unknown {
    const target = isAlias(node) ? node.resolve(document) : node
    if (isAlias(node) && !target) throw new UsageError(`${placeOf(node)}: a value that starts with * needs quotes`)
    return target
  }

  /**
   * Returns the values of a setting as strings. If a value such as the header `Name: value` is written without quotes,
   * YAML parses it as a map. Each entry of such a map is turned back into one string.
   */
  function textsOf(written: unknown, name: string, { repeats, joiner }: FileSyntax, depth = 0): string[] {
    const node = resolveAlias(written)
    const isEmpty = isScalar(node) && node.type === 'PLAIN' && /^(|~|null)$/.test(String(node.value))
    if (isScalar(node) && !isEmpty) return [String(node.value)]
    if (isSeq(node) && repeats && depth === 0) return node.items.flatMap((item) => textsOf(item, name, { joiner }, 1))
    if (isMap(node) && joiner) return node.items.map(({ key, value }) => `${key}${joiner}${textsOf(value, name, {})}`)
    throw new UsageError(`${name} needs ${repeats ? 'a value, or a list of them' : 'one value'}`)
  }

  let sites: FileSite[] | undefined
  /**
   * Reads a YAML map of settings, whose allowed keys are listed in `rows`. For the top level of the file, also reads
   * the `sites` list into the variable `sites`.
   */
  function readLayer(written: unknown, rows: Row[]): Layer {
    const node = resolveAlias(written)
    if (!isMap(node)) throw new UsageError(`${placeOf(node)}: expected settings, such as "source: public"`)
    const layer: Layer = new Map()
    for (const { key: keyNode, value } of node.items) {
      const place = placeOf(keyNode)
      const name = `${place}: ${keyNode}`
      const [key, flag] = rows.find(([known]) => flagName(known) === String(keyNode)) ?? []
      if (key && flag) {
        layer.set(key, { ...toRawSetting(name, textsOf(value, name, flag), flag, dirname(file)), place })
      } else if (String(keyNode) === 'sites' && rows === TOP_LEVEL_ROWS) {
        if (!isSeq(value) || value.items.length === 0) throw new UsageError(`${name} needs a list of sites`)
        sites = value.items.map((site) => ({ place: placeOf(site), layer: readLayer(site, SITE_LEVEL_ROWS) }))
      } else {
        throw new UsageError(`${name} ${explainUnknownKey(String(keyNode))}`)
      }
    }
    return layer
  }
  return { top: readLayer(document.contents, TOP_LEVEL_ROWS), sites }
}

/**
 * Replaces each `${NAME}` in a setting with that environment variable. If the setting is a path, it is then resolved
 * against `folder`, the folder of the configuration file.
 */
function toRawSetting(name: string, written: string[], { isPath, secret }: FileSyntax, folder: string): RawSetting {
  const filled = written.map(fillVariables)
  const texts = filled.map(({ text }) => (isPath && text && !text.includes('://') ? resolve(folder, text) : text))
  const faults = filled.flatMap(({ text, faults }) => {
    const isInSecret = secret === true || secret?.test(text) === true
    return faults.map((fault) => ({ message: `${name}: ${fault}`, isInSecret }))
  })
  return { name, texts, written, faults }
}

/** Returns the rest of the error message for a key that is not allowed where it was found. */
function explainUnknownKey(name: string): string {
  if (name === 'hosts') return 'belongs in one of "sites"'
  if (name === 'host') return 'is the address to listen on, and belongs at the top; the names of a site are its "hosts"'
  if (SERVER_ROWS.some(([key]) => flagName(key) === name)) return 'is a setting of the server, and belongs at the top'
  const nearest = nearestName(name, [...TOP_LEVEL_ROWS.map(([key]) => flagName(key)), 'hosts', 'sites'])
  return `is unknown; ${nearest ? `the nearest is ${nearest}` : 'see --help'}`
}

function readConfigText(file: string): string {
  try {
    const text = decodeText(readFileSync(file))
    // Replace the tabs in a JSON file, because JSON allows indenting with tabs and YAML does not.
    return /^\s*\{/.test(text) ? text.replaceAll('\t', ' ') : text
  } catch (cause) {
    throw new UsageError(`cannot read ${file}`, { cause })
  }
}

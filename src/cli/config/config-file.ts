// Reads the file of `--config` into texts, as flags and variables give them, each with the place where it stands.
import { readFileSync } from 'node:fs'
import { dirname, resolve } from 'node:path'
import { isAlias, isMap, isScalar, isSeq, LineCounter, parseDocument } from 'yaml'
import { decodeText, nearest, UsageError } from '../arguments.ts'
import { type Flag, flagName, type Layer, SERVER_ROWS, SITE_ROWS, type Stated, URL_WITH_SECRET } from './flags.ts'
import { fillVariables } from './variables.ts'

export interface FileSite {
  /** The file and the line. */
  place: string
  layer: Layer
}

type Rows = [key: string, flag: Pick<Flag, 'repeats' | 'isPath' | 'joiner' | 'secret'>][]

const SOURCE: Rows[number] = ['source', { isPath: true, secret: URL_WITH_SECRET }]
const IN_A_SITE: Rows = [...SITE_ROWS, SOURCE, ['hosts', { repeats: /,/ }]]
const AT_THE_TOP: Rows = [...SERVER_ROWS, ...SITE_ROWS, SOURCE]

export function readConfigFile(file: string): { top: Layer; sites: FileSite[] | undefined } {
  const lineCounter = new LineCounter()
  // Every value stays the text that it was written as, and no message quotes a line, which may hold a secret.
  const document = parseDocument(readText(file), { lineCounter, schema: 'failsafe', prettyErrors: false })
  const placeAt = (offset = 0): string => `${file}, line ${lineCounter.linePos(offset).line}`
  const placeOf = (node: unknown): string => placeAt(Object(node).range?.[0])
  const [fault] = document.errors
  if (fault) throw new UsageError(`${placeAt(fault.pos[0])}: ${fault.message}`)

  function follow(node: unknown): unknown {
    const target = isAlias(node) ? node.resolve(document) : node
    if (isAlias(node) && !target) throw new UsageError(`${placeOf(node)}: a value that starts with * needs quotes`)
    return target
  }

  /** `Name: value` without quotes is a map to YAML, and stands for that text. */
  function textsOf(written: unknown, name: string, { repeats, joiner }: Rows[number][1], depth = 0): string[] {
    const node = follow(written)
    const isEmpty = isScalar(node) && node.type === 'PLAIN' && /^(|~|null)$/.test(String(node.value))
    if (isScalar(node) && !isEmpty) return [String(node.value)]
    if (isSeq(node) && repeats && depth === 0) return node.items.flatMap((item) => textsOf(item, name, { joiner }, 1))
    if (isMap(node) && joiner) return node.items.map(({ key, value }) => `${key}${joiner}${textsOf(value, name, {})}`)
    throw new UsageError(`${name} needs ${repeats ? 'a value, or a list of them' : 'one value'}`)
  }

  let sites: FileSite[] | undefined
  function readLayer(written: unknown, rows: Rows): Layer {
    const node = follow(written)
    if (!isMap(node)) throw new UsageError(`${placeOf(node)}: expected settings, such as "source: public"`)
    const layer: Layer = new Map()
    for (const { key: keyNode, value } of node.items) {
      const place = placeOf(keyNode)
      const name = `${place}: ${keyNode}`
      const [key, flag] = rows.find(([known]) => flagName(known) === String(keyNode)) ?? []
      if (key && flag) {
        layer.set(key, { ...toStated(name, textsOf(value, name, flag), flag, dirname(file)), place })
      } else if (String(keyNode) === 'sites' && rows === AT_THE_TOP) {
        if (!isSeq(value) || value.items.length === 0) throw new UsageError(`${name} needs a list of sites`)
        sites = value.items.map((site) => ({ place: placeOf(site), layer: readLayer(site, IN_A_SITE) }))
      } else throw new UsageError(`${name} ${whyUnknown(String(keyNode))}`)
    }
    return layer
  }
  return { top: readLayer(document.contents, AT_THE_TOP), sites }
}

/** Fills in the variables of a setting, and then makes its paths absolute. `folder` is where the file lies. */
function toStated(name: string, written: string[], { isPath, secret }: Rows[number][1], folder: string): Stated {
  const filled = written.map(fillVariables)
  const texts = filled.map(({ text }) => (isPath && text && !text.includes('://') ? resolve(folder, text) : text))
  const faults = filled.flatMap(({ text, faults }) => {
    const isInSecret = secret === true || secret?.test(text) === true
    return faults.map((fault) => ({ message: `${name}: ${fault}`, isInSecret }))
  })
  return { name, texts, written, faults }
}

function whyUnknown(name: string): string {
  if (name === 'hosts') return 'belongs in one of "sites"'
  if (SERVER_ROWS.some(([key]) => flagName(key) === name)) return 'is a setting of the server, and belongs at the top'
  return `is unknown; the nearest is ${nearest(name, [...AT_THE_TOP.map(([key]) => flagName(key)), 'hosts', 'sites'])}`
}

function readText(file: string): string {
  try {
    const text = decodeText(readFileSync(file))
    // JSON may be indented by tabs, and YAML may not.
    return /^\s*\{/.test(text) ? text.replaceAll('\t', ' ') : text
  } catch (cause) {
    throw new UsageError(`cannot read ${file}`, { cause })
  }
}

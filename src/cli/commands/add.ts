import { stat } from 'node:fs/promises'
import { MIMEType } from 'node:util'
import { type BlobStore, blobStore } from '../../index.ts'
import { complain, describeError, displayUrl, formatBytes, parse, printable, UsageError } from '../arguments.ts'
import { fileInput, folderInputs, type Input, isUrl, urlInput } from './inputs.ts'

/** Small files that are added at once, so that they wait for the disk together. */
const AT_ONCE = 128

type Kind = 'url' | 'folder' | 'file'

export async function add(args: string[]): Promise<void> {
  const { values, positionals } = parse(args, { key: { type: 'string' }, type: { type: 'string' } })
  const [dir, ...names] = positionals
  if (!dir || names.length === 0) {
    throw new UsageError('usage: serve-content add <store> <file | folder | URL>... [--key KEY] [--type TYPE]')
  }
  const { key } = values
  const type = values.type === undefined ? undefined : checkType(values.type)
  const sources = await Promise.all(names.map(async (name) => ({ name, kind: await kindOf(name) })))
  const isPrefix = key === undefined || key.endsWith('/')
  if (!isPrefix && sources.length > 1 && sources.some(({ kind }) => kind !== 'folder')) {
    throw new UsageError(`--key names one file or URL; for several, make it a prefix: --key ${key}/`)
  }

  const store = blobStore(dir, { inlineWrites: true })
  const prefix = key ? key.replace(/\/?$/, '/') : ''
  const taken = new Set<string>()
  const underWay: Promise<PrintResult>[] = []
  async function reportUntil(left: number): Promise<void> {
    while (underWay.length > left) (await underWay.shift())?.()
  }
  for (const { name, kind } of sources) {
    try {
      const inputs = kind === 'folder' ? folderInputs(name, dir) : [kind === 'url' ? urlInput(name) : fileInput(name)]
      for (const input of inputs) {
        const itsKey = isPrefix || kind === 'folder' ? prefix + input.name : key
        if (taken.has(itsKey)) complain(`cannot add ${input.label}: an earlier argument got the key "${itsKey}"`)
        else {
          // A large one has the terminal's line to itself.
          await reportUntil(input.isSmall ? AT_ONCE : 0)
          underWay.push(addOne(store, itsKey, input, type))
          if (!input.isSmall) await reportUntil(0)
        }
        taken.add(itsKey)
      }
    } catch (error) {
      complain(`cannot add ${name}: ${describeError(error)}`)
    }
  }
  await reportUntil(0)
}

/** Prints how one input fared. */
type PrintResult = () => void

/** Resolves once the input is durable, or has failed. */
async function addOne(store: BlobStore, key: string, input: Input, type: string | undefined): Promise<PrintResult> {
  try {
    const { body, size, metadata, close } = await input.open()
    const shown = body instanceof Uint8Array ? body : withProgress(key, size, body)
    const added = await store.put(key, shown, { ...metadata, type: type ?? metadata.type }).finally(close)
    return () => {
      if (type && added.type !== type.trim())
        console.error(`--type ${type} only says "unknown", so the type was resolved`)
      process.stdout.write(`${printable(key)}\t${added.sha256}\t${added.type}\n`)
    }
  } catch (error) {
    return () => complain(`cannot add ${input.label}: ${describeError(error)}`)
  }
}

async function kindOf(name: string): Promise<Kind> {
  if (isUrl(name)) {
    if (URL.canParse(name)) return 'url'
    throw new UsageError(`${displayUrl(name)} is not a valid URL`)
  }
  const stats = await stat(name).catch((error: NodeJS.ErrnoException) => {
    throw error.code === 'ENOENT' ? new Error(`there is no file or folder ${name}`) : error
  })
  return stats.isDirectory() ? 'folder' : 'file'
}

/** The store would pass over a malformed type and resolve its own, which someone who typed one does not expect. */
function checkType(type: string): string {
  try {
    const parsed = new MIMEType(type)
    const parameters = type
      .replace(/"[^"]*"/g, 'x')
      .split(';')
      .slice(1)
      .filter((parameter) => parameter.trim())
    const wellFormed = parameters.every((parameter) => /^ *[\w.+-]+=[\w.+-]+ *$/.test(parameter))
    if (wellFormed && parsed.subtype !== '*' && /^[ -~]+$/.test(type)) return type
  } catch {
    // Reported below.
  }
  throw new UsageError(`--type must be a media type such as text/html, not "${type}"`)
}

/** Quick adds show nothing. */
const QUIET_START = 300
const REDRAW_INTERVAL = 100

/** Passes `chunks` on, and on a terminal shows how far they have come. */
async function* withProgress(
  label: string,
  size: number | undefined,
  chunks: AsyncIterable<Uint8Array>,
): AsyncGenerator<Uint8Array> {
  const { stderr } = process
  if (!stderr.isTTY) return yield* chunks
  const startedAt = Date.now()
  let done = 0
  const timer = setInterval(() => {
    const elapsed = Date.now() - startedAt
    if (elapsed < QUIET_START) return
    const share = size ? ` of ${formatBytes(size)} (${Math.floor((done / size) * 100)}%)` : ''
    const line = `${formatBytes(done)}${share}, ${formatBytes(Math.round((done / elapsed) * 1000))}/s  ${printable(label)}`
    stderr.write(`\r${line.slice(0, (stderr.columns || 80) - 1)}\x1b[K`)
  }, REDRAW_INTERVAL)
  try {
    for await (const chunk of chunks) {
      done += chunk.length
      yield chunk
    }
  } finally {
    clearInterval(timer)
    if (Date.now() - startedAt >= QUIET_START) stderr.write('\r\x1b[K')
  }
}

// The command `add`, which copies files, folders and URLs into a blob store.
import { stat } from 'node:fs/promises'
import { MIMEType } from 'node:util'
import { type BlobStore, blobStore } from '../../index.ts'
import {
  describeError,
  displayUrl,
  escapeControls,
  formatBytes,
  parseArguments,
  reportFailure,
  UsageError,
} from '../arguments.ts'
import { fileInput, folderInputs, type Input, isUrl, urlInput } from './inputs.ts'

/** How many small files are added concurrently, so that they wait for the disk together. */
const MAX_CONCURRENT_ADDS = 128
/** Progress appears only after this delay, so that a quick add shows none. */
const PROGRESS_DELAY_MS = 300
const REDRAW_INTERVAL_MS = 100

type ArgumentKind = 'url' | 'folder' | 'file'

/** Adds every input, and prints the results in the order of the arguments. A failed input does not stop the others. */
export async function runAdd(args: string[]): Promise<void> {
  const { values, positionals } = parseArguments(args, { key: { type: 'string' }, type: { type: 'string' } })
  const [dir, ...names] = positionals
  if (!dir || names.length === 0) {
    throw new UsageError('usage: serve-content add <store> <file | folder | URL>... [--key KEY] [--type TYPE]')
  }
  const { key } = values
  const type = values.type === undefined ? undefined : checkTypeFlag(values.type)
  const sources = await Promise.all(names.map(async (name) => ({ name, kind: await kindOfArgument(name) })))
  const isPrefix = key === undefined || key.endsWith('/')
  if (!isPrefix && sources.length > 1 && sources.some(({ kind }) => kind !== 'folder')) {
    throw new UsageError(`--key names one file or URL; for several, make it a prefix: --key ${key}/`)
  }

  const store = blobStore(dir, { inlineWrites: true })
  const prefix = key ? key.replace(/\/?$/, '/') : ''
  const usedKeys = new Set<string>()
  const pending: Promise<PrintResult>[] = []
  /** Waits for the oldest adds and prints their results, until at most `maxPending` are left. */
  async function reportUntil(maxPending: number): Promise<void> {
    while (pending.length > maxPending) {
      const printResult = await pending.shift()
      printResult?.()
    }
  }
  for (const { name, kind } of sources) {
    try {
      for (const input of inputsOf(name, kind, dir)) {
        const inputKey = isPrefix || kind === 'folder' ? prefix + input.name : key
        if (usedKeys.has(inputKey)) {
          reportFailure(`cannot add ${input.label}: an earlier argument got the key "${inputKey}"`)
          continue
        }
        usedKeys.add(inputKey)
        // A large input is added alone, because its progress display needs the terminal's current line.
        await reportUntil(input.isSmall ? MAX_CONCURRENT_ADDS : 0)
        pending.push(addOne(store, inputKey, input, type))
        if (!input.isSmall) await reportUntil(0)
      }
    } catch (error) {
      reportFailure(`cannot add ${name}: ${describeError(error)}`)
    }
  }
  await reportUntil(0)
}

/** Returns the inputs that one argument stands for. */
function inputsOf(argument: string, kind: ArgumentKind, storeDir: string): Iterable<Input> {
  if (kind === 'folder') return folderInputs(argument, storeDir)
  return [kind === 'url' ? urlInput(argument) : fileInput(argument)]
}

/** Prints the result of adding one input. */
type PrintResult = () => void

/** Adds one input. Resolves when the input is durably stored or has failed, and never rejects. */
async function addOne(store: BlobStore, key: string, input: Input, type: string | undefined): Promise<PrintResult> {
  try {
    const { body, size, metadata, close } = await input.open()
    const trackedBody = body instanceof Uint8Array ? body : withProgress(key, size, body)
    const added = await store.put(key, trackedBody, { ...metadata, type: type ?? metadata.type }).finally(close)
    return () => {
      if (type && added.type !== type.trim())
        console.error(`--type ${type} only says "unknown", so the type was resolved`)
      process.stdout.write(`${escapeControls(key)}\t${added.sha256}\t${added.type}\n`)
    }
  } catch (error) {
    return () => reportFailure(`cannot add ${input.label}: ${describeError(error)}`)
  }
}

async function kindOfArgument(name: string): Promise<ArgumentKind> {
  if (isUrl(name)) {
    if (URL.canParse(name)) return 'url'
    throw new UsageError(`${displayUrl(name)} is not a valid URL`)
  }
  const stats = await stat(name).catch((error: NodeJS.ErrnoException) => {
    throw error.code === 'ENOENT' ? new Error(`there is no file or folder ${name}`) : error
  })
  return stats.isDirectory() ? 'folder' : 'file'
}

/**
 * Returns `type` if it is a well-formed media type, and throws otherwise. The store would silently ignore a malformed
 * type and resolve its own, which someone who passed `--type` does not expect.
 */
function checkTypeFlag(type: string): string {
  try {
    const parsed = new MIMEType(type)
    const parameters = type
      .replace(/"[^"]*"/g, 'x')
      .split(';')
      .slice(1)
      .filter((parameter) => parameter.trim())
    const isWellFormed = parameters.every((parameter) => /^ *[\w.+-]+=[\w.+-]+ *$/.test(parameter))
    if (isWellFormed && parsed.subtype !== '*' && /^[ -~]+$/.test(type)) return type
  } catch {
    // A type that MIMEType cannot parse gets the same error as any other malformed type.
  }
  throw new UsageError(`--type must be a media type such as text/html, not "${type}"`)
}

/** Yields `chunks` unchanged, and shows a progress line if standard error is a terminal. */
async function* withProgress(
  label: string,
  size: number | undefined,
  chunks: AsyncIterable<Uint8Array>,
): AsyncGenerator<Uint8Array> {
  const { stderr } = process
  if (!stderr.isTTY) return yield* chunks
  const startedAt = Date.now()
  let doneBytes = 0
  const timer = setInterval(() => {
    const elapsedMs = Date.now() - startedAt
    if (elapsedMs < PROGRESS_DELAY_MS) return
    const share = size ? ` of ${formatBytes(size)} (${Math.floor((doneBytes / size) * 100)}%)` : ''
    const bytesPerSecond = Math.round((doneBytes / elapsedMs) * 1000)
    const line = `${formatBytes(doneBytes)}${share}, ${formatBytes(bytesPerSecond)}/s  ${escapeControls(label)}`
    stderr.write(`\r${line.slice(0, (stderr.columns || 80) - 1)}\x1b[K`)
  }, REDRAW_INTERVAL_MS)
  try {
    for await (const chunk of chunks) {
      doneBytes += chunk.length
      yield chunk
    }
  } finally {
    clearInterval(timer)
    if (Date.now() - startedAt >= PROGRESS_DELAY_MS) stderr.write('\r\x1b[K')
  }
}

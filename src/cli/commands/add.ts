// The command `add`, which copies files, folders and URLs into a blob store or a bucket.
import { stat } from 'node:fs/promises'
import { MIMEType } from 'node:util'
import { type BlobStore, blobStore, s3Store } from '../../index.ts'
import { describeError, displayUrl, escapeControls, parseArguments, reportFailure, UsageError } from '../arguments.ts'
import { usageError } from '../help.ts'
import { BUCKET_FLAGS, bucketOptionsOf, kindOfStore } from './buckets.ts'
import { fileInput, folderInputs, type Input, isUrl, urlInput } from './inputs.ts'
import { Progress } from './progress.ts'

/**
 * How many small files are added concurrently. The number is high so that their waits for the disk or the bucket
 * overlap.
 */
const MAX_CONCURRENT_SMALL_ADDS = 128
const MAX_CONCURRENT_LARGE_ADDS = 4
const HUGE_FILE_BYTES = 64 * 1024 ** 3

type Destination = Pick<BlobStore, 'put' | 'close'>
type ArgumentKind = 'url' | 'folder' | 'file'

/** Adds every input, and prints the results in the order of the arguments. A failed input does not stop the others. */
export async function runAdd(args: string[]): Promise<void> {
  const { values, positionals } = parseArguments(args, {
    key: { type: 'string' },
    type: { type: 'string' },
    ...BUCKET_FLAGS,
  })
  const [target, ...names] = positionals
  if (!target || names.length === 0) throw usageError('add')
  const { key } = values
  const type = values.type === undefined ? undefined : checkTypeFlag(values.type)
  const sources = await Promise.all(names.map(async (name) => ({ name, kind: await kindOfArgument(name) })))
  const isPrefix = key === undefined || key.endsWith('/')
  if (!isPrefix && sources.length > 1 && sources.some(({ kind }) => kind !== 'folder')) {
    throw new UsageError(`--key names one file or URL; for several, make it a prefix: --key ${key}/`)
  }

  const dir = kindOfStore(target) === 'folder' ? target : undefined
  const store = dir ? blobStore(dir, { inlineWrites: true }) : s3Store(await bucketOptionsOf(target, values))
  const prefix = key ? key.replace(/\/?$/, '/') : ''
  const inputsByKey = new Map<string, Input>()
  for (const { name, kind } of sources) {
    try {
      for (const input of inputsOf(name, kind, dir)) {
        const inputKey = isPrefix || kind === 'folder' ? prefix + input.name : key
        if (!inputsByKey.has(inputKey)) inputsByKey.set(inputKey, input)
        else reportFailure(`cannot add ${input.label}: an earlier argument got the key "${inputKey}"`)
      }
    } catch (error) {
      reportFailure(`cannot add ${name}: ${describeError(error)}`)
    }
  }
  await addAll(store, inputsByKey, type).finally(() => store.close())
}

async function addAll(store: Destination, inputsByKey: Map<string, Input>, type: string | undefined): Promise<void> {
  const progress = new Progress('files')
  progress.total = inputsByKey.size
  for (const { size = 0 } of inputsByKey.values()) progress.totalBytes += size
  const pending: Promise<PrintResult>[] = []
  /** Awaits the operations in `pending`, oldest first, and prints each result, until fewer than `limit` remain. */
  async function reportUntilBelow(limit: number): Promise<void> {
    while (pending.length >= limit) {
      const printResult = await pending.shift()
      progress.done++
      progress.erase()
      printResult?.()
    }
  }
  for (const [key, input] of inputsByKey) {
    await reportUntilBelow(input.isSmall ? MAX_CONCURRENT_SMALL_ADDS : MAX_CONCURRENT_LARGE_ADDS)
    pending.push(addOne(store, key, input, type, progress))
  }
  await reportUntilBelow(1)
  progress.stop()
}

/** Returns the inputs that one argument stands for. */
function inputsOf(argument: string, kind: ArgumentKind, storeDir: string | undefined): Iterable<Input> {
  if (kind === 'folder') return folderInputs(argument, storeDir)
  return [kind === 'url' ? urlInput(argument) : fileInput(argument)]
}

/** Prints the result of adding one input. */
type PrintResult = () => void

/** Adds one input. Resolves when the input is durably stored or has failed, and never rejects. */
async function addOne(
  store: Destination,
  key: string,
  input: Input,
  type: string | undefined,
  progress: Progress,
): Promise<PrintResult> {
  try {
    const { body, size, metadata, close } = await input.open()
    // The size of a download is not known until it has been opened, and may be unknown even then.
    if (input.size === undefined) progress.totalBytes += size ?? Number.NaN
    // S3 limits the number of parts in an upload, so a huge file needs larger parts. Pass the file's size as `maxSize`,
    // from which the S3 store chooses the part size.
    const maxSize = size !== undefined && size > HUGE_FILE_BYTES ? size : undefined
    const options = { ...metadata, type: type ?? metadata.type, maxSize }
    const isWhole = body instanceof Uint8Array
    const added = await store.put(key, isWhole ? body : withProgress(body, progress), options).finally(close)
    if (isWhole) progress.doneBytes += body.length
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
 * type and detect the type itself. Someone who passed `--type` would not expect that.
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

/** Yields `chunks` unchanged, and counts their bytes. */
async function* withProgress(chunks: AsyncIterable<Uint8Array>, progress: Progress): AsyncGenerator<Uint8Array> {
  for await (const chunk of chunks) {
    progress.doneBytes += chunk.length
    yield chunk
  }
}

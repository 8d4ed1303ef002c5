// The command `type`, which prints the media type that each file, URL or object would be served with, and how that type
// was chosen.

import { unescape as percentDecode } from 'node:querystring'
import { parseCodings } from '../../core/http/negotiation.ts'
import { explainType } from '../../core/media-type/explain.ts'
import {
  bufferContent,
  type Content,
  fileContent,
  httpStore,
  type StreamContent,
  s3Store,
  streamContent,
} from '../../index.ts'
import { describeError, displayUrl, escapeControls, parseArguments, reportFailure, UsageError } from '../arguments.ts'
import { BUCKET_FLAGS, type BucketFlagValues, bucketOptionsOf, isBucketUrl } from './buckets.ts'
import { isUrl, urlInput } from './inputs.ts'

/** Prints one line for each input. An input that fails does not stop the others. */
export async function runType(args: string[]): Promise<void> {
  const { values, positionals: inputs } = parseArguments(args, BUCKET_FLAGS)
  if (inputs.length === 0) throw new UsageError('type takes at least one file or URL; see --help')
  for (const input of inputs) {
    const label = isUrl(input) ? displayUrl(input) : input
    try {
      const columns = await describeInput(input, values)
      console.log([label, ...columns].map(escapeControls).join('\t'))
    } catch (error) {
      reportFailure(`${label}: ${describeError(error)}`)
    }
  }
}

function describeInput(input: string, flags: BucketFlagValues): Promise<string[]> {
  if (isBucketUrl(input)) return describeObject(input, flags)
  return isUrl(input) ? describeUrl(input) : describeFile(input)
}

async function describeObject(url: string, flags: BucketFlagValues): Promise<string[]> {
  const { prefix: key = '', ...options } = await bucketOptionsOf(url, flags)
  const store = s3Store(options)
  try {
    const object = await store.open(key, { hint: { offset: 0, length: 0 } })
    if (!object) throw new Error('there is no such object')
    return await describeContent(object, key)
  } finally {
    await store.close()
  }
}

async function describeFile(path: string): Promise<string[]> {
  const content = await fileContent(path)
  if (!content) throw new Error('there is no such file')
  return describeContent(content)
}

/**
 * Describes a URL by reading it with range requests, as the gateway would. A URL that the HTTP store cannot open as
 * an object, such as the page of a folder, is downloaded instead.
 */
async function describeUrl(address: string): Promise<string[]> {
  const folder = new URL(address)
  const nameOffset = folder.pathname.lastIndexOf('/') + 1
  const name = percentDecode(folder.pathname.slice(nameOffset))
  folder.pathname = folder.pathname.slice(0, nameOffset)
  const store = httpStore(folder, { retries: 0 })
  try {
    const object = await store.open(name, { hint: { offset: 0, length: 0 } }).catch(() => undefined)
    return await describeContent(object ?? (await downloadContent(address)), name)
  } finally {
    await store.close()
  }
}

async function downloadContent(address: string): Promise<Content | StreamContent> {
  const { body, metadata, close } = await urlInput(address).open()
  const content = body instanceof Uint8Array ? bufferContent(body, metadata) : streamContent(() => body, metadata)
  return { ...content, close }
}

/**
 * Returns the columns of the output: the media type, the step of type detection that chose it, and whether the response
 * would be sandboxed so that it cannot run scripts. Closes `content`.
 */
async function describeContent(content: Content | StreamContent, nameInUrl?: string): Promise<string[]> {
  try {
    const isEncoded = parseCodings(content.encoding).length > 0
    const { type, step, isSandboxed } = await explainType(content, { name: content.name ?? nameInUrl, isEncoded })
    return [type, step, isSandboxed ? 'sandboxed' : 'not sandboxed']
  } finally {
    await content.close?.()
  }
}

// The command `type`: serves each input once, and prints how its type was chosen.

import { unescape as percentDecode } from 'node:querystring'
import Fastify from 'fastify'
import serveContent, {
  bufferContent,
  type Content,
  fileContent,
  httpStore,
  type StreamContent,
  streamContent,
} from '../../index.ts'
import { complain, describeError, displayUrl, parse, printable, UsageError } from '../arguments.ts'
import { isUrl, urlInput } from './inputs.ts'

export async function type(args: string[]): Promise<void> {
  const inputs = parse(args, {}).positionals
  if (inputs.length === 0) throw new UsageError('type takes at least one file or URL; see --help')
  for (const input of inputs) {
    const label = isUrl(input) ? displayUrl(input) : input
    try {
      const columns = await (isUrl(input) ? describeUrl(input) : describeFile(input))
      console.log([label, ...columns].map(printable).join('\t'))
    } catch (error) {
      complain(`${label}: ${describeError(error)}`)
    }
  }
}

async function describeFile(path: string): Promise<string[]> {
  const content = await fileContent(path)
  if (!content) throw new Error('there is no such file')
  return describe(content)
}

/** By ranges, as the gateway would. What is no object to a store, such as a folder's page, is downloaded. */
async function describeUrl(address: string): Promise<string[]> {
  const folder = new URL(address)
  const nameAt = folder.pathname.lastIndexOf('/') + 1
  const name = percentDecode(folder.pathname.slice(nameAt))
  folder.pathname = folder.pathname.slice(0, nameAt)
  const store = httpStore(folder, { retries: 0 })
  try {
    const object = await store.open(name, { hint: { offset: 0, length: 0 } }).catch(() => undefined)
    return await describe(object ?? (await download(address)), name)
  } finally {
    await store.close()
  }
}

async function download(address: string): Promise<Content | StreamContent> {
  const { body, metadata, close } = await urlInput(address).open()
  const content = body instanceof Uint8Array ? bufferContent(body, metadata) : streamContent(() => body, metadata)
  return { ...content, close }
}

/** The type, the step that decided, and whether the response is sandboxed. */
async function describe(content: Content | StreamContent, name?: string): Promise<string[]> {
  const logged: { msg?: string; step?: string }[] = []
  const app = Fastify({ logger: { level: 'debug', stream: { write: (line) => logged.push(JSON.parse(line)) } } })
  let failure: unknown
  app.addHook('onError', async (_request, _reply, error) => {
    failure = error
  })
  await app.register(serveContent)
  app.head('/', (_request, reply) => reply.sendContent(content, { name: content.name ?? name }))
  const { statusCode, headers } = await app.inject({ method: 'HEAD', url: '/', headers: { 'accept-encoding': '*' } })
  await app.close()
  const step = logged.find(({ msg }) => msg === 'content type chosen')?.step
  if (!step) throw failure ?? new Error(`it would be answered with ${statusCode}`)
  return [String(headers['content-type']), step, headers['content-security-policy'] ? 'sandboxed' : 'not sandboxed']
}

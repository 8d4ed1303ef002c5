// Creates the AWS SDK client that an S3 store uses for writes. The SDK is loaded at the first write. The client takes
// all its settings and connections from the store, so writes behave like the store's reads, and the SDK contacts no
// service other than the bucket.
import { Readable } from 'node:stream'
import type { S3 } from '@aws-sdk/client-s3'
import { OriginBusy, OriginTimeout } from '../../core/errors.ts'
import { codeOf } from '../../util/errors.ts'
import { lazyImport } from '../../util/lazy-import.ts'
import type { OriginClient } from '../http/client.ts'
import type { OriginOptions } from '../http/options.ts'
import { originFailure } from '../http/transfer.ts'
import { encodeStrictly } from '../http/urls.ts'
import type { Bucket } from './bucket.ts'

// Each `import` is inside a `try`, which tells bundlers that the package is optional. Otherwise an app that never writes
// to a bucket could not be bundled without installing the SDK.
const loadClient = lazyImport('@aws-sdk/client-s3', async () => {
  try {
    return await import('@aws-sdk/client-s3')
  } catch (cause) {
    throw new Error('@aws-sdk/client-s3 cannot be imported', { cause })
  }
})
const loadStorage = lazyImport('@aws-sdk/lib-storage', async () => {
  try {
    return await import('@aws-sdk/lib-storage')
  } catch (cause) {
    throw new Error('@aws-sdk/lib-storage cannot be imported', { cause })
  }
})

/** A body is written in slices of this size, so that the timeout applies to a stall and not to the whole transfer. */
const SLICE_BYTES = 256 * 1024
const SILENT = { debug() {}, info() {}, warn() {}, error() {} }

export interface Sdk {
  s3: S3
  Upload: Awaited<ReturnType<typeof loadStorage>>['Upload']
  /**
   * Whether a response has shown the server to be Ceph. Ceph handles CopyObject differently from Amazon S3. For
   * example, it drops the object's tags.
   */
  isCeph(): boolean
}

/** A request as the SDK hands it to its transport. */
interface SdkRequest {
  method: 'GET' | 'HEAD' | 'PUT' | 'POST' | 'DELETE'
  protocol: string
  hostname: string
  port?: number
  path: string
  query?: Record<string, string | null>
  headers: Record<string, string>
  body?: string | Uint8Array | Readable
}

interface SdkResponse {
  statusCode: number
  headers: Record<string, string | string[] | undefined>
  body: Uint8Array
}

export async function connectSdk(bucket: Bucket, client: OriginClient, options: OriginOptions): Promise<Sdk> {
  const [{ S3 }, { Upload }] = await Promise.all([loadClient(), loadStorage()]).catch(explainMissingPeers)
  const { endpoint, region, isPathStyle } = bucket.address
  const { credentials } = bucket
  let isCeph = false
  async function handle(request: SdkRequest): Promise<{ response: SdkResponse }> {
    const response = await send(client, request)
    isCeph ||= 'x-rgw-object-type' in response.headers
    return { response }
  }
  const s3 = new S3({
    endpoint,
    region,
    forcePathStyle: isPathStyle,
    // The store caches and renews the credentials itself. An expiration in the past stops the SDK from caching them
    // too, so the SDK calls this function for every request.
    credentials: async () => ({
      ...((await credentials?.get()) ?? { accessKeyId: '', secretAccessKey: '' }),
      expiration: new Date(0),
    }),
    signer: credentials ? undefined : { sign: async (request) => request },
    systemClockOffset: bucket.clockSkewMs,
    requestHandler: { handle },
    maxAttempts: client.retries + 1,
    logger: SILENT,
    // Set the following options explicitly, or the SDK would read them from the environment. If the environment set
    // `defaultsMode` to "auto", the SDK would contact the EC2 instance metadata service.
    defaultsMode: 'legacy',
    retryMode: 'standard',
    useFipsEndpoint: false,
    useDualstackEndpoint: false,
    authSchemePreference: ['sigv4'],
    // Turn off the SDK's optional checksums, because many S3 servers reject them. They are not needed, because the
    // request signature already covers the SHA-256 of each body.
    requestChecksumCalculation: 'WHEN_REQUIRED',
    responseChecksumValidation: 'WHEN_REQUIRED',
    expectContinueHeader: false,
  })
  // The store's `headers` are added before signing, because S3 refuses an x-amz-* header that is not signed.
  s3.middlewareStack.add(
    (next) => (call) => {
      const { headers } = call.request as SdkRequest
      for (const [name, value] of Object.entries(options.headers ?? {})) headers[name.toLowerCase()] ??= value
      if (isCeph) repeatCopyConditions(headers)
      return next(call)
    },
    { step: 'build' },
  )
  return { s3, Upload, isCeph: () => isCeph }
}

/**
 * Repeats each `x-amz-copy-source-if-*` header as `x-amz-copy-if-*`, because Ceph 16 honours the conditions of a copy
 * only under those names.
 */
function repeatCopyConditions(headers: Record<string, string>): void {
  for (const [name, value] of Object.entries(headers)) {
    if (name.startsWith('x-amz-copy-source-if-')) headers[name.replace('-source', '')] = value
  }
}

function explainMissingPeers(cause: unknown): never {
  if (!/^(ERR_)?MODULE_NOT_FOUND$/.test(codeOf(cause) ?? '')) throw cause
  throw new Error('Writing to a bucket needs two more packages: npm install @aws-sdk/client-s3 @aws-sdk/lib-storage')
}

async function send(client: OriginClient, request: SdkRequest): Promise<SdkResponse> {
  const { method, protocol, hostname, port, path, headers, body } = request
  const query = Object.entries(request.query ?? {}).map(([name, value]) => `${name}=${encodeStrictly(value ?? '')}`)
  try {
    const response = await client.request({
      origin: `${protocol}//${hostname}${port ? `:${port}` : ''}`,
      path: query.length > 0 ? `${path}?${query.join('&')}` : path,
      method,
      headers,
      body: body instanceof Uint8Array && body.length > SLICE_BYTES ? Readable.from(slicesOf(body)) : body,
    })
    // Buffer the whole body here, since the SDK never needs to stream the response to a write. If the SDK were given a
    // stream and left it unread, the connection would stay occupied.
    const bytes = new Uint8Array(await response.body.arrayBuffer())
    return { statusCode: response.statusCode, headers: response.headers, body: bytes }
  } catch (cause) {
    // Set `$retryable` to make the SDK retry. The SDK recognises the network errors of Node.js by itself, but not those
    // of undici.
    throw Object.assign(new Error(`${method} ${path} failed`, { cause }), { $retryable: {} })
  }
}

function* slicesOf(bytes: Uint8Array): Generator<Uint8Array> {
  for (let offset = 0; offset < bytes.length; offset += SLICE_BYTES) yield bytes.subarray(offset, offset + SLICE_BYTES)
}

/** Returns the status with which S3 refused a request of the SDK, if it answered at all. */
export function statusOfSdkError(error: unknown): number | undefined {
  return (error as { $metadata?: { httpStatusCode?: number } } | undefined)?.$metadata?.httpStatusCode
}

/** Turns an SDK failure into a 502, 503 or 504 error, as for a failed read. S3's own message goes into the cause. */
export function toWriteError(action: string, error: unknown): Error {
  const status = statusOfSdkError(error)
  const { name, cause } = error as Error
  const reason = status ? `${action} was answered with ${status} ${name}` : `${action} failed`
  if (status === 429 || status === 503) return new OriginBusy({ cause: new Error(reason, { cause: error }) })
  if (/_TIMEOUT$/.test(codeOf(cause) ?? '')) return new OriginTimeout({ cause: new Error(reason, { cause: error }) })
  return originFailure(reason, error)
}

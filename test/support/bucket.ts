import { s3Store } from '../../src/index.ts'
import { answer, s3Error, startOrigin } from './origin.ts'

/** A store over a loopback mock of a bucket that holds `objects`, and lists them in one page. */
export async function mockBucket(t, objects) {
  const { url } = await startOrigin(t, (request, response) => {
    const [path, query] = request.url.split('?')
    const key = decodeURIComponent(path.slice('/bucket/'.length))
    const parameters = new URLSearchParams(query)
    if (parameters.has('list-type')) response.end(listing(objects, parameters.get('prefix')))
    else if (Object.hasOwn(objects, key)) answer(request, response, objects[key])
    else s3Error(response, 404, 'NoSuchKey')
  })
  return s3Store({ bucket: 'bucket', endpoint: url, credentials: false })
}

function listing(objects, prefix) {
  const keys = Object.keys(objects).filter((key) => key.startsWith(prefix))
  const entries = keys.map((key) => {
    const slash = key.indexOf('/', prefix.length)
    if (slash >= 0)
      return `<CommonPrefixes><Prefix>${encodeURIComponent(key.slice(0, slash + 1))}</Prefix></CommonPrefixes>`
    const facts = `<Size>${Buffer.byteLength(objects[key])}</Size><ETag>"v1"</ETag><LastModified>2020-01-01T00:00:00Z</LastModified>`
    return `<Contents><Key>${encodeURIComponent(key)}</Key>${facts}</Contents>`
  })
  return `<ListBucketResult><EncodingType>url</EncodingType>${[...new Set(entries)].join('')}</ListBucketResult>`
}

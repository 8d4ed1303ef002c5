// Changes the Content-Type of an object and nothing else, for `serve-content audit --fix`. S3 can do that only by
// writing the object again, which drops every property that the request does not repeat. One request carries all the
// properties, the ACL included, so an interruption leaves either the old object or the complete new one.
import type { CopyObjectCommandInput, Grant, HeadObjectCommandOutput, S3, Tag } from '@aws-sdk/client-s3'
import { toStream } from '../../core/content/compose.ts'
import type { AnyContent, Metadata } from '../../core/content/types.ts'
import { HAS_CHANGED } from '../../core/media-type/audit.ts'
import { ignore } from '../../util/waiting.ts'
import { encodePath, encodeStrictly } from '../http/urls.ts'
import type { ObjectAddress } from './put.ts'
import { type Sdk, statusOfSdkError } from './sdk.ts'

/**
 * The largest object that S3 copies in one request. A larger one needs a multipart copy, which cannot check in one step
 * that the object is still the version that was audited.
 */
const MAX_COPY_BYTES = 5 * 1024 ** 3

const GRANT_FIELDS = {
  FULL_CONTROL: 'GrantFullControl',
  READ: 'GrantRead',
  READ_ACP: 'GrantReadACP',
  WRITE_ACP: 'GrantWriteACP',
} as const

type Grants = Pick<CopyObjectCommandInput, (typeof GRANT_FIELDS)[keyof typeof GRANT_FIELDS]>

/**
 * The object whose Content-Type is to be corrected. `open` reads the object's bytes. They are needed only on servers
 * whose copy operation loses tags, where the object is uploaded again instead of copied.
 */
export interface AuditedObject {
  address: ObjectAddress
  audited: Metadata
  open(): Promise<AnyContent | undefined>
}

/**
 * Sets the object's Content-Type to `type`, if the object has not changed since the audit read it. If the object must
 * be left as it is, the thrown error says why.
 */
export async function retypeObject({ s3, isCeph }: Sdk, object: AuditedObject, type: string): Promise<void> {
  const { address, audited } = object
  const head = await s3.headObject(address).catch(rethrowAsChange)
  if (head.ETag !== audited.etag || (head.ContentType || undefined) !== (audited.type || undefined)) {
    throw new Error(HAS_CHANGED)
  }
  if ((head.ContentLength ?? 0) > MAX_COPY_BYTES) throw new Error('S3 cannot copy more than 5 GiB in one step')
  if (head.MissingMeta) throw new Error('S3 does not show all of its metadata')
  const [grants, tags] = await Promise.all([grantsOf(s3, address), tagsOf(s3, address)])
  const properties = { ...address, ...propertiesOf(head), ...grants, ContentType: type }
  // Ceph drops the tags when it copies an object, so upload the object again together with its tags. Copying first and
  // tagging afterwards would lose the tags if the command were interrupted in between.
  if (tags.length > 0 && isCeph()) return uploadAgain(s3, object, properties, tags)
  await s3
    .copyObject({
      ...properties,
      CopySource: encodePath(`${address.Bucket}/${address.Key}`),
      CopySourceIfMatch: head.ETag,
      // Make the copy conditional on the date too, because the ETag stays the same if only the metadata changes. Add
      // one second to the date: Last-Modified is rounded down, but some servers compare it with the exact time.
      CopySourceIfUnmodifiedSince: head.LastModified && new Date(head.LastModified.getTime() + 1000),
      MetadataDirective: 'REPLACE',
      TaggingDirective: 'COPY',
    })
    .catch(rethrowAsChange)
  // Put the tags back if the copy has lost them. Ceph is known to drop them, and other servers may do so too.
  const haveTagsGone = tags.length > 0 && (await tagsOf(s3, address)).length === 0
  if (haveTagsGone) await s3.putObjectTagging({ ...address, Tagging: { TagSet: tags } })
}

/**
 * Downloads the object and uploads it to the same key with `properties` and `tags`. Throws if the object has changed
 * since the audit.
 */
async function uploadAgain(
  s3: S3,
  { address, audited, open }: AuditedObject,
  properties: ObjectAddress & Properties,
  tags: Tag[],
): Promise<void> {
  const content = await open()
  if (!content) throw new Error(HAS_CHANGED)
  const body = toStream(content)
  try {
    if (content.etag !== audited.etag) throw new Error(HAS_CHANGED)
    await s3.putObject({
      ...properties,
      Body: body,
      ContentLength: content.size,
      Tagging: tags.map(({ Key = '', Value = '' }) => `${encodeStrictly(Key)}=${encodeStrictly(Value)}`).join('&'),
      // Strip the quotes from the ETag, because Ceph 16 compares If-Match with the unquoted value.
      IfMatch: audited.etag?.replaceAll('"', ''),
    })
  } catch (error) {
    // After a 412, check whether the object has really changed. In a versioned bucket, Ceph 16 fails If-Match even for
    // an unchanged object.
    const latest = statusOfSdkError(error) === 412 ? await s3.headObject(address).catch(ignore) : undefined
    if (latest && latest.ETag === audited.etag) throw new Error('this server cannot keep its tags in one safe step')
    rethrowAsChange(error)
  } finally {
    body.destroy()
  }
}

function rethrowAsChange(error: unknown): never {
  const status = statusOfSdkError(error)
  throw status === 404 || status === 412 ? new Error(HAS_CHANGED) : error
}

async function tagsOf(s3: S3, address: ObjectAddress): Promise<Tag[]> {
  const tagging = await s3.getObjectTagging(address).catch(unlessUnsupported('its tags cannot be read'))
  return tagging?.TagSet ?? []
}

/**
 * Returns a `catch` handler for a request that reads an object's tags or ACL. The handler ignores a 501 (Not
 * Implemented), because on a server without that feature there is nothing to preserve. It wraps any other error in a
 * new error with `message`.
 */
function unlessUnsupported(message: string): (cause: unknown) => undefined {
  return (cause) => {
    if (statusOfSdkError(cause) !== 501) throw new Error(message, { cause })
  }
}

type Properties = ReturnType<typeof propertiesOf>

function propertiesOf(head: HeadObjectCommandOutput) {
  if (head.ExpiresString && Number.isNaN(Date.parse(head.ExpiresString))) throw new Error('its Expires is not a date')
  const isRetained = Number(head.ObjectLockRetainUntilDate) > Date.now()
  return {
    Metadata: head.Metadata,
    CacheControl: head.CacheControl,
    ContentDisposition: head.ContentDisposition,
    ContentEncoding: head.ContentEncoding,
    ContentLanguage: head.ContentLanguage,
    Expires: head.ExpiresString ? new Date(head.ExpiresString) : undefined,
    WebsiteRedirectLocation: head.WebsiteRedirectLocation,
    StorageClass: head.StorageClass,
    ServerSideEncryption: head.ServerSideEncryption,
    SSEKMSKeyId: head.SSEKMSKeyId,
    BucketKeyEnabled: head.BucketKeyEnabled,
    ObjectLockMode: isRetained ? head.ObjectLockMode : undefined,
    ObjectLockRetainUntilDate: isRetained ? head.ObjectLockRetainUntilDate : undefined,
    ObjectLockLegalHoldStatus: head.ObjectLockLegalHoldStatus,
  }
}

/**
 * Returns the object's ACL as the `Grant…` fields of a copy request. No fields are returned for the default ACL (only
 * the owner has access), because many buckets refuse any request that sets an ACL.
 */
async function grantsOf(s3: S3, address: ObjectAddress): Promise<Grants> {
  const acl = await s3.getObjectAcl(address).catch(unlessUnsupported('its ACL cannot be read'))
  const grants = acl?.Grants ?? []
  const isDefault = ({ Permission, Grantee }: Grant): boolean =>
    Permission === 'FULL_CONTROL' && Grantee?.URI === undefined && (Grantee?.ID || '') === (acl?.Owner?.ID || '')
  if (grants.every(isDefault)) return {}
  const fields: Grants = {}
  for (const grant of grants) {
    const field = GRANT_FIELDS[grant.Permission as keyof typeof GRANT_FIELDS]
    if (!field) throw new Error(`its ACL grants ${grant.Permission}, which a copy cannot repeat`)
    fields[field] = [fields[field], granteeOf(grant)].filter(Boolean).join(', ')
  }
  return fields
}

function granteeOf({ Grantee }: Grant): string {
  if (Grantee?.URI) return `uri="${Grantee.URI}"`
  if (Grantee?.ID) return `id="${Grantee.ID}"`
  if (Grantee?.EmailAddress) return `emailAddress="${Grantee.EmailAddress}"`
  throw new Error('its ACL has a grantee that a copy cannot name')
}

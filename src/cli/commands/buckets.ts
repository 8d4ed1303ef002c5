// Lets the commands `add`, `audit` and `type` connect to an S3 bucket. They take the same flags and environment
// variables as the command that serves a bucket.
import type { S3StoreOptions } from '../../index.ts'
import { UsageError } from '../arguments.ts'
import { readOriginSettings } from '../config/config.ts'
import { bucketOptions } from '../sources/origin.ts'

export const BUCKET_FLAGS = {
  's3-endpoint': { type: 'string', multiple: true },
  's3-region': { type: 'string', multiple: true },
  's3-profile': { type: 'string', multiple: true },
  'instance-role': { type: 'boolean', multiple: true },
  'origin-header': { type: 'string', multiple: true },
  'origin-timeout': { type: 'string', multiple: true },
  proxy: { type: 'string', multiple: true },
} as const

export type BucketFlagValues = { [Name in keyof typeof BUCKET_FLAGS]?: (string | boolean)[] }

export function isBucketUrl(argument: string): boolean {
  return /^s3:\/\//i.test(argument)
}

/**
 * Returns whether a store argument names a bucket or a folder. Throws for a URL whose scheme is not s3://, because such
 * a URL would otherwise be mistaken for the path of a folder.
 */
export function kindOfStore(argument: string): 'bucket' | 'folder' {
  if (isBucketUrl(argument)) return 'bucket'
  // A scheme needs two letters here, so that a Windows drive does not count as a scheme.
  if (/^([a-z][a-z\d+]+:\/|s3:)/i.test(argument)) throw new UsageError('a store is a folder, or s3://bucket/prefix')
  return 'folder'
}

/** Returns the options of the store for `s3://bucket/prefix`. */
export function bucketOptionsOf(url: string, flags: BucketFlagValues): Promise<S3StoreOptions> {
  // Turn off the AWS SDK's notice about supported Node.js versions, which would land in the middle of the command's
  // output.
  process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED ??= 'true'
  const given = Object.keys(BUCKET_FLAGS).map((name) => [name, flags[name as keyof BucketFlagValues]])
  const settings = readOriginSettings(url, Object.fromEntries(given))
  return bucketOptions(settings, settings.instanceRole)
}

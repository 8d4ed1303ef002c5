// The errors of the IPFS store. A message may reach the client, so file paths and URLs belong in `cause`. A CID is not
// secret, and may appear in a message.

import createError from '@fastify/error'

export const MissingPeers = createError('FST_CONTENT_IPFS_NOT_INSTALLED', 'IPFS needs more packages: npm install %s')
export const InvalidCid = createError('FST_CONTENT_INVALID_CID', 'What follows ipfs/ is not a CID', 400)
export const UnreadableCar = createError('FST_CONTENT_UNREADABLE_CAR', 'The CAR file could not be read')
export const Unsupported = createError('FST_CONTENT_IPFS_UNSUPPORTED', '%s %s, which is not supported', 501)
export const BlockUnavailable = createError('FST_CONTENT_BLOCK_UNAVAILABLE', 'No true copy of block %s was found', 502)
export const BlockTimeout = createError('FST_CONTENT_BLOCK_TIMEOUT', 'Block %s did not arrive in time', 504)
export const InvalidDag = createError('FST_CONTENT_INVALID_DAG', '%s is not valid UnixFS: %s', 502)
export const OverLimit = createError('FST_CONTENT_IPFS_LIMIT', '%s is over the limit of %s', 502)
export const BlockRefused = createError('FST_CONTENT_BLOCK_REFUSED', 'The gateway answered %d for block %s', 404)
export const FormatRefused = createError('FST_CONTENT_IPFS_FORMAT', 'The only format that is offered is raw', 400)
export const WorkerRefused = createError('FST_CONTENT_IPFS_WORKER', 'A service worker must lie in a folder', 400)

import { type BlobStore, blobStore } from '../../index.ts'
import { complain, counted, describeError, formatBytes, parse, printable, UsageError } from '../arguments.ts'

/** Opens the store that `args` start with, and gives the `least` to `most` arguments after it. */
function openStore(usage: string, args: string[], least = 0, most = least): [BlobStore, string[]] {
  const [dir, ...rest] = parse(args, {}).positionals
  if (!dir || rest.length < least || rest.length > most) throw new UsageError(`usage: serve-content ${usage}`)
  return [blobStore(dir, { create: false }), rest]
}

export async function ls(args: string[]): Promise<void> {
  const [store, [prefix]] = openStore('ls <store> [prefix]', args, 0, 1)
  for await (const { key, sha256, type, size } of store.list(prefix))
    console.log([printable(key), sha256, type, size].join('\t'))
}

export async function rm(args: string[]): Promise<void> {
  const [store, keys] = openStore('rm <store> <key>...', args, 1, Number.POSITIVE_INFINITY)
  for (const key of keys) {
    try {
      if (!(await store.delete(key))) complain(`there is no key "${key}"`)
    } catch (error) {
      complain(`cannot remove "${key}": ${describeError(error)}`)
    }
  }
}

export async function verify(args: string[]): Promise<void> {
  const [store] = openStore('verify <store>', args)
  const { keys, damage } = await store.verify()
  for (const { key, problem, path } of damage)
    console.log(printable(`damaged: ${key ?? 'an unknown key'}: ${problem} (${path})`))
  console.log(`${counted(keys, 'key')} checked, ${damage.length} damaged`)
  if (damage.length > 0) process.exitCode = 1
}

export async function gc(args: string[]): Promise<void> {
  const [store] = openStore('gc <store>', args)
  const { blobs, temporaryFiles, bytes } = await store.gc()
  console.log(`freed ${formatBytes(bytes)}: ${counted(blobs, 'blob')} and ${counted(temporaryFiles, 'temporary file')}`)
}

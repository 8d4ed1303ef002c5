// The commands `ls`, `rm`, `verify` and `gc`, which inspect and maintain an existing blob store.
import { type BlobStore, blobStore } from '../../index.ts'
import { inspectBlobStore } from '../../stores/blob/inspection.ts'
import { describeError, escapeControls, formatBytes, formatCount, parseArguments, reportFailure } from '../arguments.ts'
import { type CommandName, usageError } from '../help.ts'
import { Progress } from './progress.ts'

/** Checks the number of arguments, and returns the store's folder and the remaining arguments. */
function storeArguments(name: CommandName, args: string[], minArgs = 0, maxArgs = minArgs): [string, string[]] {
  const [dir, ...rest] = parseArguments(args, {}).positionals
  if (!dir || rest.length < minArgs || rest.length > maxArgs) throw usageError(name)
  return [dir, rest]
}

/** Opens the store that the first argument names. Also returns the other arguments. */
function openStoreArgument(...usage: Parameters<typeof storeArguments>): [BlobStore, string[]] {
  const [dir, rest] = storeArguments(...usage)
  return [blobStore(dir, { create: false }), rest]
}

/** Prints the key, hash, type and size of every entry, or of the entries under a prefix. */
export async function runLs(args: string[]): Promise<void> {
  const [store, [prefix]] = openStoreArgument('ls', args, 0, 1)
  for await (const { key, sha256, type, size } of store.list(prefix))
    console.log([escapeControls(key), sha256, type, size].join('\t'))
}

/** Deletes the given keys. A key that fails does not stop the others. */
export async function runRm(args: string[]): Promise<void> {
  const [store, keys] = openStoreArgument('rm', args, 1, Number.POSITIVE_INFINITY)
  for (const key of keys) {
    try {
      if (!(await store.delete(key))) reportFailure(`there is no key "${key}"`)
    } catch (error) {
      reportFailure(`cannot remove "${key}": ${describeError(error)}`)
    }
  }
}

/** Checks the store and prints each damaged entry. The exit code is 1 if there is any damage. */
export async function runVerify(args: string[]): Promise<void> {
  const [dir] = storeArguments('verify', args)
  const store = inspectBlobStore(dir)
  const progress = new Progress('keys')
  if (Progress.isWanted()) progress.total = await store.countKeys()
  const { keys, damage } = await store.verify(progress).finally(() => progress.stop())
  for (const { key, problem, path } of damage)
    console.log(escapeControls(`damaged: ${key ?? 'an unknown key'}: ${problem} (${path})`))
  console.log(`${formatCount(keys, 'key')} checked, ${damage.length} damaged`)
  if (damage.length > 0) process.exitCode = 1
}

/** Deletes unreferenced blobs and leftover temporary files, and prints how much space that freed. */
export async function runGc(args: string[]): Promise<void> {
  const [store] = openStoreArgument('gc', args)
  const { blobs, temporaryFiles, bytes } = await store.gc()
  console.log(
    `freed ${formatBytes(bytes)}: ${formatCount(blobs, 'blob')} and ${formatCount(temporaryFiles, 'temporary file')}`,
  )
}

// The command `sign`, which makes links for a gateway that runs with `--link-secret`.
import { signLink } from '../../index.ts'
import { parseArguments, toDurationMs, UsageError } from '../arguments.ts'
import { readLinkSecrets } from '../config/config.ts'

/** Prints a signed link for a path or a URL. The host and the path select the site in the configuration file. */
export async function runSign(args: string[]): Promise<void> {
  const { values, positionals } = parseArguments(args, {
    expires: { type: 'string' },
    'link-secret': { type: 'string', multiple: true },
    config: { type: 'string', multiple: true },
  })
  const { expires = '1h', ...flags } = values
  const [, origin = '', host, path] = /^(https?:\/\/([^/]+))?(\/.*)$/is.exec(positionals[0] ?? '') ?? []
  if (!path || positionals.length > 1) throw new UsageError('sign takes one path that starts with a slash, or one URL')
  const secrets = await readLinkSecrets(flags, host, path)
  console.log(origin + signLink(secrets, path, { expiresIn: toDurationMs('--expires', expires) }))
}

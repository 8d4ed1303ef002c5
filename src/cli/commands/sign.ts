import { signLink } from '../../index.ts'
import { parse, toMilliseconds, UsageError } from '../arguments.ts'
import { readLinkSecrets } from '../config/config.ts'

/** Prints a signed link for a path, or for a URL, whose host picks the site of a configuration file. */
export async function sign(args: string[]): Promise<void> {
  const { values, positionals } = parse(args, {
    expires: { type: 'string' },
    'link-secret': { type: 'string', multiple: true },
    config: { type: 'string', multiple: true },
  })
  const { expires = '1h', ...flags } = values
  const [, origin = '', host, path] = /^(https?:\/\/([^/]+))?(\/.*)$/is.exec(positionals[0] ?? '') ?? []
  if (!path || positionals.length > 1) throw new UsageError('sign takes one path that starts with a slash, or one URL')
  const secrets = await readLinkSecrets(flags, host)
  console.log(origin + signLink(secrets, path, { expiresIn: toMilliseconds('--expires', expires) }))
}

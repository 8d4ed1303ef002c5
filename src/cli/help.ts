// The text of `--help`. The lines for the settings of the gateway are generated from the tables in config/flags.ts.
import { type Flag, flagName, SERVER_FLAGS, SITE_FLAGS } from './config/flags.ts'

/** Returns the line of the help text for one flag. */
function describeFlag([key, flag]: [string, Flag]): string {
  const usage = `--${flagName(key)} ${flag.argument ?? ''}`
  const defaults = [flag.fallbackVariable, flag.argument && flag.default].filter(Boolean).join(', or ')
  const defaultNote = defaults ? ` (default ${defaults})` : ''
  const repeatNote = flag.repeats ? '; may be repeated' : ''
  return `  ${usage.padEnd(31)}${flag.help}${defaultNote}${repeatNote}`
}

const SECTIONS = Object.entries({ ...SERVER_FLAGS, ...SITE_FLAGS }).map(([heading, flags]) =>
  [`${heading}:`, ...Object.entries<Flag>(flags).map(describeFlag)].join('\n'),
)

export const HELP = `Usage:
  serve-content <source> [flags]
  serve-content --config FILE [flags]
  serve-content sign <path | URL> [--expires TIME] [--link-secret SECRET | --config FILE]
  serve-content type <file | URL | s3://bucket/key>...
  serve-content add <store | s3://bucket/prefix> <file | folder | URL>... [--key KEY] [--type TYPE]
  serve-content audit <store | s3://bucket/prefix> [--fix] [--json]
  serve-content ls <store> [prefix]
  serve-content rm <store> <key>...
  serve-content verify <store>
  serve-content gc <store>

A source is a folder, a blob store, http(s)://origin/base/, s3://bucket/prefix, a CAR file or ipfs://[cid].
One that ends in .zip, whether a file, an object or a URL, is served from the inside; site.zip/dist serves a folder in it.

Settings:
  --config FILE                  YAML whose keys are these flags, "source", and "sites" with "hosts"; SIGHUP reloads it
  --check                        read the settings, ask every source once, and exit

${SECTIONS.join('\n\n')}

Adding:
  --key KEY                      the key of a single file or URL; for a folder, a prefix
  --type TYPE                    the type to record (default: the server's, or else resolved from bytes and name)

Auditing:
  --fix                          record the right types, and change nothing else
  --json                         print a JSON object for each wrong type

To reach a bucket, add, audit and type take the --s3-* flags, --instance-role, --proxy, --origin-header and --origin-timeout.

  -h, --help                     show this text
  -v, --version                  show the version

A TIME is in seconds, or has a unit: 500ms, 10m, 30d. A SIZE is in MiB, or has a unit: 512KiB, 2GiB.
The source and its flags can be variables: SERVE_CONTENT_SOURCE, and SERVE_CONTENT_CACHE_DIR for --cache-dir.`

// The texts of `--help`: one for the gateway, and one for each command. The lines for the settings of the gateway are
// generated from the tables in config/flags.ts.
import { UsageError } from './arguments.ts'
import { type Flag, flagName, SERVER_FLAGS, SITE_FLAGS } from './config/flags.ts'

/** What the help says about a flag. */
type FlagHelp = Omit<Flag, 'read'>

interface CommandHelp {
  /** The arguments that follow the command's name. */
  usage: string
  /** The command's line in the list of commands. */
  summary: string
  description: string
  /** The command's flags, grouped by their heading. */
  sections?: Record<string, Record<string, FlagHelp>>
  examples: string[]
}

const { s3Endpoint, s3Region, s3Profile, instanceRole, originHeader, originTimeout, proxy } = SITE_FLAGS.Origins
const BUCKET_SECTION = {
  'Reaching a bucket': { s3Endpoint, s3Region, s3Profile, instanceRole, originHeader, originTimeout, proxy },
}

const COMMANDS = {
  purge: {
    usage: '--gateway URL... [--host HOST] (KEY... | --prefix PREFIX)',
    summary: 'make running gateways forget what they have cached',
    description: `Makes running gateways forget cached keys. It tells every address of every gateway at once, prints what each purged,
and exits 1 naming those that it missed. An address has 10 s to connect and 90 s to answer.
The token comes from SERVE_CONTENT_PURGE_TOKEN. Put -- before keys that start with a dash.`,
    sections: {
      Flags: {
        gateway: { argument: 'URL', help: "a gateway's name or address, with its metrics port; may be repeated" },
        host: {
          argument: 'HOST',
          help: 'purge only the sites of this host, or one such as example.org/media (default: all)',
        },
        prefix: { argument: 'PREFIX', help: 'purge every key that starts with this, or all for /; may be repeated' },
      },
    },
    examples: [
      '--gateway http://localhost:9090 index.html videos/intro.mp4',
      '--gateway http://a.internal:9090 --gateway http://b.internal:9090 --prefix videos/',
    ],
  },
  sign: {
    usage: '<path | URL> [--expires TIME] [--link-secret SECRET | --config FILE]',
    summary: 'make a link that expires',
    description: `Prints a signed link for a gateway that has a link secret. A path that ends in a slash stands for the whole folder.`,
    sections: {
      Flags: {
        expires: { argument: 'TIME', help: 'how long the link works: seconds, or 10m or 30d', default: '1h' },
        linkSecret: { argument: 'SECRET', help: 'the secret', fallbackVariable: 'SERVE_CONTENT_LINK_SECRET' },
        config: { argument: 'FILE', help: "take the secret from the gateway's file, in which a URL picks the site" },
      },
    },
    examples: ['https://example.org/reports/2026.pdf --expires 7d --config gateway.yaml'],
  },
  type: {
    usage: '<file | URL | s3://bucket/key>...',
    summary: 'show the type that a file is served with, and why',
    description: `Prints the media type that each input is served with, the step that chose it, and whether it is sandboxed.
Exits 1 if an input cannot be read.`,
    sections: BUCKET_SECTION,
    examples: ['photo.jpg s3://media/upload'],
  },
  add: {
    usage: '<store | s3://bucket/prefix> <file | folder | URL>... [--key KEY] [--type TYPE]',
    summary: 'copy files into a blob store or a bucket, with their types',
    description: `Copies files, folders and URLs into a bucket, or into a blob store, which it makes if needed.
Prints the key, hash and type of each file, and exits 1 if any could not be added.`,
    sections: {
      Flags: {
        key: { argument: 'KEY', help: 'the key of a single file or URL; for a folder, a prefix' },
        type: {
          argument: 'TYPE',
          help: "the type to record (default: the server's, or else resolved from bytes and name)",
        },
      },
      ...BUCKET_SECTION,
    },
    examples: ['uploads photos --key 2026/'],
  },
  audit: {
    usage: '<store | s3://bucket/prefix> [--fix] [--json]',
    summary: 'find and mend wrong types in a blob store or a bucket',
    description: `Prints the key, the stored type and the right type of each object whose stored type is wrong.
Exits 1 if a wrong type remains, or if an object cannot be read.`,
    sections: {
      Flags: {
        fix: { help: 'record the right types, and change nothing else' },
        json: { help: 'print a JSON object for each wrong type' },
      },
      ...BUCKET_SECTION,
    },
    examples: ['s3://media/site --fix'],
  },
  ls: {
    usage: '<store> [prefix]',
    summary: 'list the keys of a blob store',
    description: 'Prints the key, hash, type and size of every entry of a blob store, or of those under a prefix.',
    examples: ['uploads 2026/'],
  },
  rm: {
    usage: '<store> <key>...',
    summary: 'remove keys from a blob store',
    description: 'Removes keys from a blob store, and exits 1 if one is missing or cannot be removed.',
    examples: ['uploads 2026/a.jpg'],
  },
  verify: {
    usage: '<store>',
    summary: 'check a blob store for damage',
    description:
      'Checks every entry of a blob store against its hash. Prints the damaged ones, and exits 1 if there are any.',
    examples: ['uploads'],
  },
  gc: {
    usage: '<store>',
    summary: 'free the unused space of a blob store',
    description:
      'Deletes the blobs that no key refers to and leftover temporary files, and prints how much that freed.',
    examples: ['uploads'],
  },
} satisfies Record<string, CommandHelp>

export type CommandName = keyof typeof COMMANDS

/** Returns the error for a command that was given too few or too many arguments. */
export function usageError(name: CommandName): UsageError {
  return new UsageError(`usage: serve-content ${name} ${COMMANDS[name].usage}`)
}

/** Returns the text of `serve-content NAME --help`. */
export function commandHelp(name: CommandName): string {
  const { usage, description, sections = {}, examples }: CommandHelp = COMMANDS[name]
  const exampleLines = examples.map((example) => `  serve-content ${name} ${example}`)
  return [
    `Usage:\n  serve-content ${name} ${usage}`,
    description,
    ...describeSections(sections),
    [examples.length > 1 ? 'Examples:' : 'Example:', ...exampleLines].join('\n'),
  ].join('\n\n')
}

/** Returns the text of `serve-content --help`. */
export function gatewayHelp(): string {
  const commandLines = Object.entries(COMMANDS).map(([name, { summary }]) => twoColumns(name, summary))
  return `Usage:
  serve-content <source>... [flags]
  serve-content --config FILE [flags]
  serve-content <command> [arguments]

A source is a folder, a single file, a blob store, http(s)://origin/base/, s3://bucket/prefix, a CAR file or ipfs://[cid].
One that ends in .zip, whether a file, an object or a URL, is served from the inside; site.zip/dist serves a folder in it.
Several sources are tried in turn: "serve-content new old", or "source: [new, old]" in the file.

Commands, each with its own --help:
${commandLines.join('\n')}

Settings:
  --config FILE                  YAML whose keys are these flags, "source", and "sites" with "hosts"; SIGHUP reloads it
  --check                        read the settings, ask every source once, and exit

${describeSections({ ...SERVER_FLAGS, ...SITE_FLAGS }).join('\n\n')}

  -h, --help                     show this text
  -v, --version                  show the version

A TIME is in seconds, or has a unit: 500ms, 10m, 30d. A SIZE is in MiB, or has a unit: 512KiB, 2GiB.
-p is short for --port. A folder that has the name of a command can always be written as ./purge.
The source and its flags can be variables: SERVE_CONTENT_SOURCE, and SERVE_CONTENT_CACHE_DIR for --cache-dir.`
}

/** Returns a paragraph for each group of flags. */
function describeSections(sections: Record<string, Record<string, FlagHelp>>): string[] {
  return Object.entries(sections).map(([heading, flags]) =>
    [`${heading}:`, ...Object.entries(flags).map(describeFlag)].join('\n'),
  )
}

/** Returns the line of the help text for one flag. */
function describeFlag([key, flag]: [string, FlagHelp]): string {
  const usage = `${flag.short ? `-${flag.short}, ` : ''}--${flagName(key)} ${flag.argument ?? ''}`
  const defaults = [flag.fallbackVariable, flag.argument && flag.default].filter(Boolean).join(', or ')
  const defaultNote = defaults ? ` (default ${defaults})` : ''
  const repeatNote = flag.repeats ? '; may be repeated' : ''
  return twoColumns(usage, flag.help + defaultNote + repeatNote)
}

function twoColumns(term: string, explanation: string): string {
  return `  ${term.padEnd(30)} ${explanation}`
}

import { readFile } from 'node:fs/promises'
import { homedir } from 'node:os'
import path from 'node:path'

/** The plain settings of a profile in AWS's two files, such as `region`. The provider reads only its credentials. */
export async function readProfile(name: string): Promise<Record<string, string | undefined>> {
  const { AWS_CONFIG_FILE, AWS_SHARED_CREDENTIALS_FILE } = process.env
  const config = await readText(AWS_CONFIG_FILE || '~/.aws/config')
  const credentials = await readText(AWS_SHARED_CREDENTIALS_FILE || '~/.aws/credentials')
  return Object.fromEntries([
    ...(name === 'default' ? settingsOf(config, name) : []),
    ...settingsOf(config, `profile ${name}`),
    ...settingsOf(credentials, name),
  ])
}

/** As for AWS's own tools, a file that cannot be read is empty. */
async function readText(file: string): Promise<string> {
  return readFile(file.startsWith('~/') ? path.join(homedir(), file.slice(2)) : file, 'utf8').catch(() => '')
}

function* settingsOf(ini: string, wanted: string): Generator<[string, string]> {
  let section: string | undefined
  let nesting = false
  for (const line of ini.split(/\r?\n/)) {
    const text = line.replace(/(^|\s)[#;].*/, '').trim()
    if (/^\[.*\]$/.test(text)) {
      section = text.slice(1, -1).replace(/["']/g, '').trim().replace(/\s+/, ' ')
      nesting = false
    }
    const [, name, value] = /^([\w-]+)\s*=\s*(.*)$/.exec(text) ?? []
    // The indented lines under a name without a value belong to that name.
    if (!name || (nesting && /^\s/.test(line))) continue
    nesting = !value
    if (value && section === wanted) yield [name, value]
  }
}

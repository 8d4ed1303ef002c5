import assert from 'node:assert/strict'
import { it } from 'node:test'
import { TEN, tempDir } from '../support/app.ts'
import { runCommand, startCommand } from '../support/processes.ts'
import { make } from './producers.ts'

/** Returns the body and then the status. curl sends the password only after it has understood the challenge. */
const curl = (pair, ...args) => make('.', 'curl', '-s', '--anyauth', '-u', pair, '-w', ' %{http_code}', ...args)

it('curl logs in with the passwords that htpasswd -B has written', async (t) => {
  const dir = tempDir({ 'www/a.txt': TEN, passwords: '' })
  const users = { ann: 'tulip', zoë: 'Grüße 🌷', 'de la Cruz': 'a:b c', long: 'é'.repeat(100) }
  for (const [user, password] of Object.entries(users)) await make(dir, 'htpasswd', '-bB', 'passwords', user, password)
  await make(dir, 'htpasswd', '-bB', '-C', '10', 'passwords', 'bob', 'rose')
  const { url } = await startCommand(t, ['www', '--password-file', 'passwords'], { cwd: dir })
  for (const [user, password] of Object.entries({ ...users, bob: 'rose' })) {
    assert.equal(await curl(`${user}:${password}`, `${url}/a.txt`), `${TEN} 200`)
    assert.equal(await curl(`${user}:${password}`, '-r', '2-4', `${url}/a.txt`), '234 206')
    assert.match(await curl(`${user}:x${password}`, `${url}/a.txt`), / 401$/)
  }
})

it('every other hash of htpasswd is refused by name, with a command that mends the file', async (t) => {
  const dir = tempDir({ 'www/a.txt': TEN })
  const kinds = { m: 'apr1 (MD5)', s: 'SHA-1', 2: 'SHA-256', 5: 'SHA-512', d: 'crypt (DES)', p: 'plain text' }
  const args = ['www', '--password-file', 'passwords']
  let message = ''
  for (const [flag, kind] of Object.entries(kinds)) {
    await make(dir, 'htpasswd', `-cb${flag}`, 'passwords', "o'hara", 'tulip')
    const { code, stderr } = await runCommand(args, { cwd: dir })
    assert.equal(code, 2)
    assert.ok(stderr.includes(kind) && !stderr.includes('tulip'), stderr)
    message = stderr
  }
  // The added -i makes htpasswd read the password from its input instead of a terminal.
  const [, suggested] = /with: htpasswd (.*)/.exec(message)
  await make(dir, 'sh', '-c', `echo rose | htpasswd -i ${suggested}`)
  const { url } = await startCommand(t, args, { cwd: dir })
  assert.equal(await curl("o'hara:rose", `${url}/a.txt`), `${TEN} 200`)
})

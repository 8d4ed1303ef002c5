import assert from 'node:assert/strict'
import path from 'node:path'
import { it } from 'node:test'
import bcrypt from 'bcryptjs'
import { readPasswordFile } from '../../src/cli/config/password-file.ts'
import { requirePassword } from '../../src/cli/gateway/passwords.ts'
import serveContent from '../../src/index.ts'
import { start, tempDir } from '../support/app.ts'

it('serves a site only to the users of a password file', async (t) => {
  const dir = tempDir({ passwords: `ann:${bcrypt.hashSync('tulip', 4)}\n`, 'www/a.txt': 'a' })
  const { ask } = await start(t, (app) => {
    app.addHook('onRequest', requirePassword(readPasswordFile(path.join(dir, 'passwords')), 'staff'))
    app.register(serveContent, { root: path.join(dir, 'www'), maxAge: '1h' })
  })
  const as = (pair) => ask('/a.txt', { authorization: `Basic ${btoa(pair)}` })
  for (const { status, headers } of [await ask('/a.txt'), await as('ann:rose'), await as('bob:tulip')]) {
    assert.deepEqual([status, headers['cache-control']], [401, 'private, no-cache'])
  }
  const { text, headers } = await as('ann:tulip')
  assert.deepEqual([text, headers['cache-control']], ['a', 'private, max-age=3600'])
})

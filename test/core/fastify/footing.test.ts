// What src/core/fastify/ takes for granted of Fastify and Node.js. The plugin is not registered: a failure here means that
// an upgrade has changed them, and its message names the file to mend.

import assert from 'node:assert/strict'
import { Readable } from 'node:stream'
import { it } from 'node:test'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { beforeHead, setHeaderLate, writesToSocket } from '../../../src/core/fastify/raw-response.ts'
import {
  endSendHooksWith,
  hasSendHooks,
  hasTrailers,
  interceptSend,
  isResponseWithdrawn,
  stopHooks,
  watchHooks,
} from '../../../src/core/fastify/reply.ts'
import { start } from '../../support/app.ts'

const bare = (t, options, appOptions) => start(t, (app) => app.get('/', options), appOptions)

it('Fastify keeps onSend hooks and trailers under the symbols that we read', async (t) => {
  const handler = async (_, reply) => [
    hasSendHooks(reply),
    hasTrailers(reply),
    hasTrailers(reply.trailer('x', async () => '1')),
  ]
  const [plain, hooked] = [await bare(t, { handler }), await bare(t, { handler, onSend: async () => {} })]
  assert.deepEqual(
    [(await plain.ask('/')).json, (await hooked.ask('/')).json],
    [
      [false, false, true],
      [true, false, true],
    ],
    'reply.ts no longer finds the route context or the trailers',
  )
})

it("Fastify runs an onSend hook that is added to the route's list last, and for that route alone", async (t) => {
  const last = (_request, _reply, payload, done) => done(null, `${payload} last`)
  const { ask } = await start(t, (app) => {
    app.addHook('onSend', async (_request, _reply, payload) => `${payload} app`)
    app.get('/other', async () => 'sent')
    app.get('/', { onSend: async (_request, _reply, payload) => `${payload} route` }, async (_, reply) => {
      endSendHooksWith(reply, last)
      return 'sent'
    })
  })
  assert.deepEqual(
    [(await ask('/')).text, (await ask('/')).text, (await ask('/other')).text],
    ['sent app route last', 'sent app route last', 'sent app'],
    'reply.ts can no longer get behind the onSend hooks of a route',
  )
})

it("Fastify answers through reply.send, with an explicit undefined for an async handler's nothing", async (t) => {
  const calls = []
  const { ask } = await bare(t, async (_, reply) => {
    const { send } = reply
    interceptSend(reply, ({ implied }) => calls.push(implied) === 2 && send.call(reply))
    reply.send()
    // Only a failing test waits for this timer, which keeps it from hanging.
    setTimeout(() => reply.raw.end(), 500).unref()
  })
  await ask('/')
  assert.deepEqual(calls, [false, true], "reply.ts can no longer tell Fastify's own reply.send from a handler's")
})

it('Fastify removes the type on its way to an error handler', async (t) => {
  const { ask } = await bare(t, {
    handler: (_, reply) => reply.type('a/b').send(new Error('failed')),
    errorHandler: (_error, _request, reply) => reply.send([isResponseWithdrawn(reply)]),
  })
  assert.deepEqual((await ask('/')).json, [true], 'reply.ts can no longer tell that an error handler has the reply')
})

it('Fastify stops a request where reply.sent is true, and reply.then asks it too', async (t) => {
  for (const hook of ['onRequest', 'preParsing', 'preValidation', 'preHandler']) {
    const later = t.mock.fn(async () => {})
    let resolvedAtOnce = false
    async function pretend(_, reply) {
      Object.defineProperty(reply, 'sent', { get: () => true })
      reply.then(() => {
        resolvedAtOnce = true
      })
      // Fastify would have called the later hook and the handler by the next turn of the event loop.
      nextTurn().then(() => reply.raw.end())
    }
    await (await bare(t, { [hook]: [pretend, later], handler: later })).ask('/')
    assert.equal(later.mock.callCount(), 0, `reply.ts can no longer stop a request from an ${hook} hook`)
    assert.ok(resolvedAtOnce, 'reply.then no longer asks reply.sent, so reply.ts need not replace it')
  }
})

it("Fastify runs a hook that is added to the route's list last, in a not-found handler too", async (t) => {
  async function preHandler(_, reply) {
    const view = stopHooks(reply)
    view.send([view === reply])
  }
  const handler = async (_, reply) => [stopHooks(reply) === reply]
  const { ask } = await start(t, (app) => {
    app.get('/', { preHandler: async () => {} }, handler).setNotFoundHandler(handler)
    app.get('/hook', { preHandler }, handler)
    watchHooks(app)
  })
  const answers = await Promise.all(['/', '/absent', '/hook'].map(async (target) => (await ask(target)).json))
  assert.deepEqual(answers.flat(), [true, true, false], 'reply.ts can no longer tell a hook from a handler')
})

for (const http2 of [false, true]) {
  it(`HTTP/${http2 ? 2 : 1.1} headers go out through writeHead, and can be changed until then`, async (t) => {
    for (const payload of [Buffer.from('a'), Readable.from('a'), undefined]) {
      const handler = (_, reply) => {
        beforeHead(reply, () => {
          setHeaderLate(reply, 'x-changed', 'late')
          setHeaderLate(reply, 'x-removed', undefined)
        })
        reply.headers({ 'x-changed': 'early', 'x-removed': 'early' }).send(payload)
      }
      const { headers } = await (await bare(t, handler, { http2 })).ask('/')
      assert.deepEqual(
        [headers['x-changed'], headers['x-removed']],
        ['late', undefined],
        'raw-response.ts can no longer put headers right after the hooks have run',
      )
    }
  })
}

it('a response on a socket can be told from one under inject', async (t) => {
  const { ask, app } = await bare(t, async (_, reply) => [writesToSocket(reply)])
  assert.deepEqual(
    [(await ask('/')).json, (await app.inject('/')).json()],
    [[true], [false]],
    'raw-response.ts can no longer tell when a buffer is free to be reused',
  )
})

it('a socket shows its response and its unsent bytes', async (t) => {
  const { ask } = await bare(t, async ({ socket }, { raw }) => [
    socket._httpMessage === raw,
    socket._handle.writeQueueSize,
  ])
  assert.deepEqual((await ask('/')).json, [true, 0], 'cli/serve/server.ts can no longer tell a stalled client')
})

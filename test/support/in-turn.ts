// One of the processes of `npm test`. A test must put back what it changes in its process, the environment excepted.
import asyncHooks from 'node:async_hooks'
import fs from 'node:fs'
import path from 'node:path'

/** Runs each file that no other process has taken as a suite. `files` has, by name, the functions that load them. */
export async function runInTurn(files) {
  const { after, describe, hooks } = loadRunner()
  process.on('uncaughtException', abort).on('unhandledRejection', abort)
  for (const [name, load] of Object.entries(files)) {
    if (!take(name)) continue
    const env = { ...process.env }
    for (const hook of hooks) hook.enable()
    await new Promise((resolve) => {
      describe(name, async () => {
        after(() => resolve())
        await load()
        for (const hook of hooks) hook.disable()
      })
    })
    for (const variable of Object.keys(process.env)) delete process.env[variable]
    Object.assign(process.env, env)
  }
}

/**
 * node:test, and the hooks with which it follows every promise. They cost an eighth of the time, and are needed only
 * while tests are declared, to tell which suite each is in.
 */
function loadRunner() {
  const hooks = []
  const { createHook } = asyncHooks
  asyncHooks.createHook = (callbacks) => {
    hooks.push(createHook(callbacks))
    return hooks.at(-1)
  }
  const { after, describe } = process.getBuiltinModule('node:test')
  asyncHooks.createHook = createHook
  return { after, describe, hooks }
}

/** Without its hooks, node:test cannot fail the test that a stray error belongs to, which might then hang. */
function abort(error) {
  console.error(error)
  process.exit(1)
}

function take(name) {
  try {
    fs.writeFileSync(path.join(import.meta.dirname, `${encodeURIComponent(name)}.taken`), '', { flag: 'wx' })
    return true
  } catch (error) {
    if (error.code === 'EEXIST') return false
    throw error
  }
}

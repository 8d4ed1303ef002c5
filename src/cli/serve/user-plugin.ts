import { resolve } from 'node:path'
import { pathToFileURL } from 'node:url'
import type { FastifyInstance } from 'fastify'
import fastifyPlugin from 'fastify-plugin'

/** Registers the default export of the module `file`, unencapsulated, so that its hooks reach the content's routes. */
export async function registerUserPlugin(app: FastifyInstance, file: string): Promise<void> {
  try {
    const { default: exported } = await import(pathToFileURL(resolve(file)).href)
    // A CommonJS module that was compiled from an ES module has its default one level down.
    const plugin = typeof exported === 'function' ? exported : exported?.default
    if (typeof plugin !== 'function') throw new Error('its default export is no function')
    await app.register(fastifyPlugin(plugin))
  } catch (cause) {
    throw new Error(`cannot use the plugin ${file}`, { cause })
  }
}

// The tests start the command some eighty times, and Node.js would parse and compile it anew for each.
import fs from 'node:fs'
import path from 'node:path'
import v8 from 'node:v8'
import vm from 'node:vm'
import { build } from 'esbuild'

/** Writes the command into `dir` as one script with its bytecode, and gives the file that starts it. */
export async function bundleCommand(dir) {
  const filename = path.resolve(dir, 'command.js')
  const { outputFiles } = await build({
    entryPoints: ['src/cli/main.ts'],
    write: false,
    bundle: true,
    platform: 'node',
    external: Object.keys(JSON.parse(fs.readFileSync('package.json', 'utf8')).peerDependenciesMeta),
    define: { 'import.meta.url': 'moduleUrl' },
    legalComments: 'none',
    minifyWhitespace: true,
  })
  // A script that is read from bytecode cannot import by itself.
  const body = outputFiles[0].text.replace(/^#!.*/, '').replaceAll(/\bimport\(/g, 'importModule(')
  const source = `(function (require, importModule, moduleUrl) {${body}\n})`

  v8.setFlagsFromString('--no-lazy')
  const script = new vm.Script(source, { filename })
  v8.setFlagsFromString('--lazy')

  const starter = path.resolve(dir, 'main.cjs')
  fs.mkdirSync(dir, { recursive: true })
  fs.writeFileSync(filename, source)
  fs.writeFileSync(`${filename}.cache`, script.createCachedData())
  fs.copyFileSync(path.join(import.meta.dirname, 'start-bundle.cjs'), starter)
  return starter
}

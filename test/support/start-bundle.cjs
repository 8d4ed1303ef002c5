// Starts what bundle-command.mjs has written beside it.
const fs = require('node:fs')
const path = require('node:path')
const { pathToFileURL } = require('node:url')
const v8 = require('node:v8')
const vm = require('node:vm')

const filename = path.join(__dirname, 'command.js')
const cachedData = fs.readFileSync(`${filename}.cache`)
const script = new vm.Script(fs.readFileSync(filename).toString(), { filename, cachedData })
// No command in a test runs for long enough to repay the optimizing compilers.
for (const flag of ['--max-opt=1', '--liftoff-only']) v8.setFlagsFromString(flag)
script.runInThisContext()(require, (specifier) => import(specifier), pathToFileURL(filename).href)

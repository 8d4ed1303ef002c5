import { setFlagsFromString } from 'node:v8'

/** That of Node.js 24. A later V8 may have dropped the flags, and would complain. */
const LAST_TESTED_V8 = 13

/**
 * Under load V8 lets its heap grow to several times what is alive. That pays where requests wait for an origin,
 * but buys little for local files.
 * This holds the young generation at its present size, and collects the old one sooner.
 */
export function keepHeapSmall(): void {
  const tunedByUser = /semi.space|heap.growing/.test(`${process.execArgv} ${process.env.NODE_OPTIONS}`)
  if (tunedByUser || Number.parseInt(process.versions.v8, 10) > LAST_TESTED_V8) return
  setFlagsFromString('--semi-space-growth-factor=1')
  setFlagsFromString('--heap-growing-percent=30')
}

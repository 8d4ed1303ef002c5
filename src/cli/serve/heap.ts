import { setFlagsFromString } from 'node:v8'
import type { Source } from './source.ts'

/** That of Node.js 24. A later V8 may have dropped the flags, and would complain. */
const LAST_TESTED_V8 = 13

/** Fits the garbage collector to a process in which little outlives its request, unless the user has tuned it. */
export function tuneHeap({ isLocal }: Source): void {
  const tunedByUser = /semi.space|heap.growing|pretenuring/.test(`${process.execArgv} ${process.env.NODE_OPTIONS}`)
  if (tunedByUser || Number.parseInt(process.versions.v8, 10) > LAST_TESTED_V8) return
  // Requests that wait together look long-lived to V8, which would from then on make them in the old generation.
  setFlagsFromString('--no-allocation-site-pretenuring')
  // A heap of several times what is alive pays where requests wait for an origin, but buys little for local files.
  if (!isLocal) return
  setFlagsFromString('--semi-space-growth-factor=1')
  setFlagsFromString('--heap-growing-percent=30')
}

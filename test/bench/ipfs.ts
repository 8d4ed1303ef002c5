import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { once } from 'node:events'
import fs from 'node:fs'
import http from 'node:http'
import path from 'node:path'
import { importer } from 'ipfs-unixfs-importer'
import { fixedSize } from 'ipfs-unixfs-importer/chunker'
import { lastCid, writeCar } from '../support/ipfs.ts'
import { COMMAND, launchServer } from '../support/processes.ts'
import { KiB, MiB, noise } from './fixtures.ts'
import { median } from './median.ts'
import { SERVER_CORE } from './servers.ts'

const SIZE_MIB = 1024
const ROUNDS = 5
const TICKS_PER_SECOND = 100

/** The two block sizes that IPFS tools write. Rates are also given by CPU time, which others' load changes less. */
export async function ipfsCar({ scratch }) {
  const lines = []
  for (const blockSize of [256 * KiB, MiB]) {
    const car = path.join(scratch, 'large.car')
    const cid = await writeLargeCar(car, blockSize)
    const cleanups = []
    const args = ['-c', SERVER_CORE, process.execPath, COMMAND, car]
    const { child, port } = await launchServer({ after: (cleanup) => cleanups.push(cleanup) }, 'taskset', args)
    const rounds = []
    for (let round = 0; round < ROUNDS; round++) {
      rounds.push({ ...(await download(port, cid, child.pid)), hash: hashRate(blockSize) })
    }
    const peak = Number(/VmHWM:\s+(\d+)/.exec(fs.readFileSync(`/proc/${child.pid}/status`, 'utf8'))[1]) / 1024
    await Promise.all(cleanups.map((cleanup) => cleanup()))
    fs.rmSync(car)

    const [wall, cpu, hash] = ['wall', 'cpu', 'hash'].map((name) => median(rounds.map((round) => round[name])))
    lines.push(
      `1 GiB CAR in blocks of ${blockSize / KiB} KiB: ${wall.toFixed(0)} MiB/s, peak ${peak.toFixed(0)} MiB; ` +
        `${cpu.toFixed(0)} MiB for each second of CPU, where SHA-256 alone does ${hash.toFixed(0)} (${(cpu / hash).toFixed(2)}x)`,
    )
  }
  return lines
}

async function writeLargeCar(car, chunkSize) {
  function* content() {
    for (let index = 0; index < SIZE_MIB; index++) yield noise(MiB, index)
  }
  let cid
  await writeCar(car, [], async (put) => {
    cid = await lastCid(importer([{ content: content() }], { put }, { chunker: fixedSize({ chunkSize }) }))
  })
  return cid
}

async function download(port, cid, pid) {
  const [startedAt, cpuBefore] = [performance.now(), cpuSeconds(pid)]
  const [response] = await once(http.get({ host: '127.0.0.1', port, path: `/ipfs/${cid}` }), 'response')
  let received = 0
  response.on('data', (chunk) => {
    received += chunk.length
  })
  await once(response, 'end')
  assert.equal(received, SIZE_MIB * MiB)
  return { wall: (SIZE_MIB * 1000) / (performance.now() - startedAt), cpu: SIZE_MIB / (cpuSeconds(pid) - cpuBefore) }
}

/** User and system time of all its threads. */
function cpuSeconds(pid) {
  const [user, system] = fs.readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1].split(' ').slice(11)
  return (Number(user) + Number(system)) / TICKS_PER_SECOND
}

/** MiB for each second of CPU on the server's core. */
function hashRate(blockSize) {
  const script = `
    const { createHash, randomBytes } = require('node:crypto')
    const block = randomBytes(${blockSize})
    const before = process.cpuUsage()
    for (let count = 0; count < ${(SIZE_MIB * MiB) / blockSize}; count++) createHash('sha256').update(block).digest()
    const { user, system } = process.cpuUsage(before)
    console.log((user + system) / 1e6)`
  return SIZE_MIB / Number(execFileSync('taskset', ['-c', SERVER_CORE, process.execPath, '-e', script]))
}

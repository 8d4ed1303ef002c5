import { file, KiB, MiB, manyFiles, script, siteRules } from './fixtures.ts'

const FOLDER = ['ours', 'plugin', 'hooked', 'go', 'nginx', 'static']
const HTTP2 = ['tls', 'caddy', 'nginx-http2']
const GATEWAY = ['uncached', 'cached', 'nginx-cache', 'proxy']
/** For slow responses, and for many connections, which take a while to be accepted. */
const LONG_ROUNDS = { rounds: 5, seconds: 4 }

const small = (root) => ({ path: file(root, '1k.bin', KiB) })
const files = (count) => (root) => ({ folder: manyFiles(root, count), count })
const large = (size) => (root) => ({ path: file(root, `${size / MiB}m.bin`, size) })
const ranges = (size) => (root) => ({ ...large(size)(root), randomRangesOf: size })
const gibibyte = (root) => Array.from({ length: 16 }, (_, index) => file(root, `set/${index}.bin`, 64 * MiB))
const sixteenParts = Array.from({ length: 16 }, (_, part) => [part * 16 * MiB, 4 * KiB])

/** `prepare` writes the files and describes the requests. */
export const WORKLOADS = [
  { id: 'small', title: '1 KiB file', servers: FOLDER, prepare: small },
  {
    id: 'medium',
    title: '100 KiB file',
    servers: FOLDER,
    prepare: (root) => ({ path: file(root, '100k.bin', 100 * KiB) }),
  },
  { id: '304', title: '304', servers: FOLDER, prepare: (root) => ({ ...small(root), revalidate: true }) },
  { id: 'many', title: '10,000 files of 16 KiB', servers: FOLDER, prepare: files(10_000) },
  { id: 'ranges', title: '64 KiB ranges of 256 MiB', servers: FOLDER, prepare: ranges(256 * MiB) },
  {
    id: 'large',
    title: '256 MiB file, 4 connections',
    servers: [...FOLDER, 'crc32'],
    prepare: large(256 * MiB),
    connections: 4,
    byBytes: true,
    ...LONG_ROUNDS,
  },
  { id: 'head', title: 'HEAD', servers: FOLDER, prepare: (root) => ({ ...small(root), head: true }) },
  // @fastify/static answers several ranges with the whole file.
  {
    id: 'parts',
    title: '16 parts of 4 KiB',
    servers: ['ours', 'plugin', 'hooked', 'go', 'nginx'],
    prepare: (root) => ({ ...large(256 * MiB)(root), parts: sixteenParts }),
  },
  {
    id: 'unseen',
    title: 'first request for each file',
    servers: ['ours', 'plugin', 'hooked', 'static'],
    prepare: files(100_000),
    unseen: true,
    rounds: 3,
    seconds: 2,
  },
  { id: 'blob', title: 'blob store, 1 KiB', servers: ['blob'], prepare: small },
  { id: 'gateway-small', title: 'gateway, 1 KiB', servers: GATEWAY, prepare: small },
  {
    id: 'gateway-ranges',
    title: 'gateway, 64 KiB ranges of 64 MiB',
    servers: GATEWAY,
    prepare: ranges(64 * MiB),
  },
  {
    id: 'gateway-passed',
    title: 'the same, after 1 GiB has passed through',
    servers: ['disk', 'nginx-cache'],
    prepare: (root) => ({ ...ranges(64 * MiB)(root), passedFirst: gibibyte(root) }),
  },
  {
    id: 'gateway-disk',
    title: 'gateway, 64 KiB ranges of a warm 1 GiB set',
    servers: ['disk', 'nginx-cache'],
    prepare: (root) => ({ path: gibibyte(root)[0], set: gibibyte(root), randomRangesOf: 64 * MiB }),
  },
  {
    id: 'gateway-near',
    title: '256 MiB from a near origin',
    servers: ['uncached', 'one-connection'],
    prepare: large(256 * MiB),
    connections: 1,
    byBytes: true,
  },
  {
    id: 'tls',
    title: '100 KiB file over TLS',
    servers: ['tls', 'caddy', 'nginx-tls'],
    prepare: (root) => ({ path: file(root, '100k.bin', 100 * KiB), tls: true }),
  },
  {
    id: 'http2-small',
    title: '1 KiB file over HTTP/2',
    servers: HTTP2,
    needs: 'h2load',
    prepare: (root) => ({ ...small(root), http2: true }),
  },
  {
    id: 'http2-medium',
    title: '100 KiB file over HTTP/2',
    servers: HTTP2,
    needs: 'h2load',
    prepare: (root) => ({ path: file(root, '100k.bin', 100 * KiB), http2: true }),
  },
  {
    id: 'zip-large',
    title: '256 MiB file, 4 connections',
    servers: ['ours'],
    prepare: large(256 * MiB),
    beside: {
      title: 'a ZIP of 16 files of 64 MiB',
      name: 'zipping',
      prepare: (root) => ({ path: '/set/?download=zip', zipOf: gibibyte(root) }),
    },
    connections: 4,
    byBytes: true,
    ...LONG_ROUNDS,
  },
  {
    id: 'zip-member',
    title: '1 KiB file',
    servers: ['ours'],
    prepare: small,
    beside: { title: 'the same from inside a ZIP', name: 'zipped' },
  },
  {
    id: 'compress',
    title: '200 KiB script, gzip',
    servers: ['precompressed', 'compress', 'nginx-gzip', 'static-compress'],
    prepare: (root) => ({ path: script(root), gzip: true }),
  },
  {
    id: 'rules',
    title: '1 KiB file',
    servers: ['ours'],
    prepare: (root) => {
      siteRules(root, 2000)
      return small(root)
    },
    beside: { title: 'with 2,000 rules in each site file', name: 'ruled' },
  },
  {
    id: 'scale-files',
    title: '10,000 files of 16 KiB',
    servers: ['ours'],
    prepare: files(10_000),
    beside: { title: '100,000 files', prepare: files(100_000) },
  },
  {
    id: 'scale-size',
    title: '64 KiB ranges of 256 MiB',
    servers: ['ours'],
    prepare: ranges(256 * MiB),
    beside: { title: 'of 2560 MiB', prepare: ranges(2560 * MiB) },
  },
  {
    id: 'scale-connections',
    title: '1 KiB file, 32 connections',
    servers: ['ours'],
    prepare: small,
    beside: { title: '320 connections', connections: 320 },
    ...LONG_ROUNDS,
  },
]

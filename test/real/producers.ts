// Samples made by real programs.
import assert from 'node:assert/strict'
import { run } from '../support/processes.ts'

export async function make(cwd, program, ...args) {
  const { code, stdout, stderr } = await run(program, args, { cwd })
  assert.equal(code, 0, `${program} ${args.join(' ')}: ${stderr}${stdout}`)
  return stdout
}

export const ffmpeg = (cwd, ...args) => make(cwd, 'ffmpeg', '-v', 'error', ...args)

/** A minute of noise, about 30 MB, with its index at the end. */
export function longVideo(cwd, name) {
  const noise = 'testsrc=duration=60:size=320x240:rate=10,noise=alls=100:allf=t'
  return ffmpeg(
    cwd,
    '-f',
    'lavfi',
    '-i',
    noise,
    ...'-c:v libx264 -preset ultrafast -pix_fmt yuv420p -g 10 -b:v 4M -f mp4'.split(' '),
    name,
  )
}

/** Each page says its number, and is padded to `pageBytes`. The page objects lie together, as in an optimised file. */
export function pdf(pages, pageBytes) {
  const numbers = Array.from({ length: pages }, (_, index) => index)
  const font = '<</Font<</F<</Type/Font/Subtype/Type1/BaseFont/Helvetica>>>>>>'
  const objects = [
    '<</Type/Catalog/Pages 2 0 R>>',
    `<</Type/Pages/Count ${pages}/Kids[${numbers.map((page) => `${page + 3} 0 R`).join(' ')}]>>`,
    ...numbers.map(
      (page) => `<</Type/Page/Parent 2 0 R/MediaBox[0 0 200 200]/Resources${font}/Contents ${page + 3 + pages} 0 R>>`,
    ),
    ...numbers.map(
      (page) =>
        `<</Length ${pageBytes}>>\nstream\n${`BT /F 12 Tf 20 100 Td (Page ${page + 1}) Tj ET`.padEnd(pageBytes)}\nendstream`,
    ),
  ]
  let file = '%PDF-1.4\n'
  let table = `xref\n0 ${objects.length + 1}\n0000000000 65535 f \n`
  for (const [index, object] of objects.entries()) {
    table += `${`${file.length}`.padStart(10, '0')} 00000 n \n`
    file += `${index + 1} 0 obj\n${object}\nendobj\n`
  }
  return `${file}${table}trailer\n<</Size ${objects.length + 1}/Root 1 0 R>>\nstartxref\n${file.length}\n%%EOF\n`
}

// The chart of docs/performance.md: for each workload, a bar for each server's ratio to Go.

const COLORS = { ours: '#0b5cad', plugin: '#58a6e8', nginx: '#6e7781', static: '#d98a2b' }
const [WIDTH, LEFT, RIGHT, TOP] = [720, 200, 50, 64]
const [BAR, GAP] = [14, 14]

/** `workloads` are `{ title, bars: [{ name, title, ratio }] }`. Servers without a color are left out. */
export function drawChart(workloads) {
  const groups = workloads.map(({ title, bars }) => ({ title, bars: bars.filter(({ name }) => name in COLORS) }))
  const all = groups.flatMap(({ bars }) => bars)
  const xOf = (ratio) =>
    Math.round(LEFT + (ratio / Math.max(1, ...all.map((bar) => bar.ratio))) * (WIDTH - LEFT - RIGHT))
  const text = (x, y, words, anchor = 'start') =>
    `<text x="${x}" y="${y}" text-anchor="${anchor}" stroke="#fff" stroke-width="3" paint-order="stroke">${words}</text>`
  const box = (x, y, width, name) =>
    `<rect x="${x}" y="${y}" width="${width}" height="${BAR - 2}" fill="${COLORS[name]}"/>`

  const legend = [...new Map(all.map(({ name, title }) => [name, title]))].map(
    ([name, title], index) => box(LEFT + index * 120, 14, BAR - 2, name) + text(LEFT + index * 120 + 18, 24, title),
  )
  const rows = []
  let y = TOP
  for (const { title, bars } of groups) {
    rows.push(text(LEFT - 10, y + (bars.length * BAR) / 2 + 3, title, 'end'))
    for (const { name, ratio } of bars) {
      rows.push(box(LEFT, y, xOf(ratio) - LEFT, name) + text(xOf(ratio) + 5, y + 10, ratio.toFixed(2)))
      y += BAR
    }
    y += GAP
  }
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${y}" width="${WIDTH}" font-family="sans-serif" font-size="12">`,
    '<title>Rates on one core, as ratios to Go</title>',
    '<rect width="100%" height="100%" fill="#fff"/>',
    `<path d="M${xOf(1)} ${TOP - 10}V${y - 6}" stroke="#bbb"/>`,
    text(xOf(1), TOP - 16, 'Go', 'middle'),
    ...legend,
    ...rows,
    '</svg>\n',
  ].join('\n')
}

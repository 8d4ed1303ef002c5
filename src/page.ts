// The frame of the pages that the package writes itself: listings, and the errors of the command.
const STYLE = `
:root { color-scheme: light dark; --text: #1d2129; --dim: #5d6675; --line: #e3e6eb; --link: #0b5cd5; --page: #fff; --hover: #f3f6fa }
@media (prefers-color-scheme: dark) {
  :root { --text: #e4e7ec; --dim: #98a2b3; --line: #2a2f38; --link: #7db3ff; --page: #14171c; --hover: #1d222a }
}
body { max-width: 56rem; margin: 0 auto; padding: 2rem 1rem 3rem; font: 1rem/1.4 system-ui, sans-serif; color: var(--text); background: var(--page) }
a { color: var(--link); text-decoration: none }
a:hover { text-decoration: underline }
h1 { margin: 0 .5rem 1.25rem; font-size: 1.35rem; font-weight: 600; overflow-wrap: anywhere }
h1 span { margin: 0 .3em; color: var(--dim); font-weight: 400 }
p { margin: 0 .5rem .75rem; overflow-wrap: anywhere }
p code { color: var(--dim); font-size: .875rem }
table { width: 100%; border-collapse: collapse }
th, td { padding: .55rem .5rem; border-bottom: 1px solid var(--line); text-align: right; vertical-align: baseline; color: var(--dim); font-size: .875rem; font-variant-numeric: tabular-nums; white-space: nowrap }
th { font-weight: 500 }
th + th, td + td { padding-left: 1.5rem }
th:first-child, td:first-child { width: 100%; text-align: left; white-space: normal; overflow-wrap: anywhere }
td a { display: block; font-size: 1rem }
tbody tr:hover { background: var(--hover) }
.folder { font-weight: 600 }
footer { display: flex; gap: 1.5rem; margin: 1rem .5rem; color: var(--dim); font-size: .875rem }
footer span { margin-right: auto }
@media (max-width: 34rem) { body { padding: 1.25rem .5rem } th:last-child, td:last-child { display: none } }
`

/** `title` is text, and `body` HTML. */
export function renderPage(title: string, body: string): string {
  return `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>${escapeHtml(title)}</title>
<style>${STYLE}</style>
${body}
</html>
`
}

export function escapeHtml(value: string): string {
  const entities: Record<string, string> = { '&': '&amp;', '<': '&lt;', '>': '&gt;', '"': '&quot;', "'": '&#39;' }
  return value.replace(/[&<>"']/g, (character) => entities[character] ?? character)
}

// Provides the HTML frame and style sheet of the pages that the package generates: directory listings and the command's
// error pages.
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
th button { padding: 0; border: 0; background: none; color: inherit; font: inherit; cursor: pointer }
th button:hover, th[aria-sort] { color: var(--text) }
th[aria-sort=ascending] button::after { content: " ↑" }
th[aria-sort=descending] button::after { content: " ↓" }
form[role=search] { display: flex; gap: .5rem; margin: 0 .5rem .75rem }
form[role=search] > * { padding: .4rem .7rem; border: 1px solid var(--line); border-radius: .375rem; background: none; color: inherit; font: inherit }
form[role=search] input { flex: 0 1 20rem; min-width: 0 }
form[role=search] button { background: var(--hover); cursor: pointer }
th + th, td + td { padding-left: 1.5rem }
th:first-child, td:first-child { width: 100%; text-align: left; white-space: normal; overflow-wrap: anywhere }
td a { display: block; font-size: 1rem }
tbody tr:hover { background: var(--hover) }
.folder { font-weight: 600 }
footer { display: flex; flex-wrap: wrap; gap: .5rem 1.5rem; margin: 1rem .5rem; color: var(--dim); font-size: .875rem }
footer span { margin-right: auto }
@media (max-width: 34rem) { body { padding: 1.25rem .5rem } th + th, td + td { padding-left: .5rem } td:last-child { white-space: normal; min-width: 5.5em } }
`

/** The HTML that follows the body of a page. */
export const PAGE_END = '\n</html>\n'

/** Returns the HTML that precedes the body of a page. `title` is plain text, and is escaped here. */
export function pageStart(title: string): string {
  return `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>${escapeHtml(title)}</title>
<style>${STYLE}</style>
`
}

/** Returns a complete page. `title` is plain text, while `body` is HTML that the caller has already escaped. */
export function renderPage(title: string, body: string): string {
  return pageStart(title) + body + PAGE_END
}

/** Escapes text for use in HTML content or in a quoted attribute value. */
export function escapeHtml(value: string): string {
  const entities: Record<string, string> = { '&': '&amp;', '<': '&lt;', '>': '&gt;', '"': '&quot;', "'": '&#39;' }
  return value.replace(/[&<>"']/g, (character) => entities[character] ?? character)
}

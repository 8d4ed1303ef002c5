// Text that is data: mail, tables and JSON.

const MBOX_LINE = /^From \S.*\r?\n/
const FIELD_NAME = /^[!-9;-~]+(?=:)/
/** A message has one of the first and another of either. HTTP has dates, too. */
const TELLING_FIELDS = new Set('from received return-path delivered-to message-id mime-version'.split(' '))
const OTHER_FIELDS = new Set('to cc subject date content-type'.split(' '))

/** Mail, which includes MHTML, or a mailbox. */
export function mailType(text: string): string | undefined {
  const separator = MBOX_LINE.exec(text)?.[0] ?? ''
  const names = fieldNames(text.slice(separator.length))
  const telling = names.filter((name) => TELLING_FIELDS.has(name))
  const others = names.filter((name) => OTHER_FIELDS.has(name))
  if (separator) return telling.length + others.length > 0 ? 'application/mbox' : undefined
  // Settings in YAML may have the same keys, but no address.
  if (!text.includes('@') && !telling.includes('mime-version')) return undefined
  return telling.length > 0 && telling.length + others.length > 1 ? 'message/rfc822' : undefined
}

/** Of the header that `text` starts with, in lower case. */
function fieldNames(text: string): string[] {
  const names: string[] = []
  if (!FIELD_NAME.test(text)) return names
  for (const line of text.split(/\r\n?|\n/)) {
    const name = FIELD_NAME.exec(line)?.[0]
    if (name) names.push(name.toLowerCase())
    else if (!/^[ \t]/.test(line)) break
  }
  return names
}

const SEPARATORS = [
  ['\t', 'text/tab-separated-values'],
  [',', 'text/csv'],
  [';', 'text/csv'],
] as const
const FEWEST_CELLS = 6
/** Unlike a clause of a sentence or a line of code. */
const HEADING = /^[^\s{}=][^{}=]{0,63}$/

/** CSV or its kin: a row of short headings, and rows that all have as many cells. */
export function tableType(text: string, whole: boolean): string | undefined {
  if (!/^[^\r\n]*[\t,;]/.test(text)) return undefined
  const lines = text
    .replace(/"[^"]*("|$)/g, '_')
    .split(/[\r\n]+/)
    .slice(0, whole ? undefined : -1)
  const [header = '', ...rows] = lines.filter(Boolean)
  return SEPARATORS.find(([separator]) => {
    const headings = header.split(separator)
    if (headings.length < 2 || rows.length === 0 || headings.length * (rows.length + 1) < FEWEST_CELLS) return false
    // The lines of a log have one comma, in their time.
    if (headings.length === 2 && header.includes(' ')) return false
    if (!headings.every((heading) => HEADING.test(heading))) return false
    return rows.every((row) => row.split(separator).length === headings.length)
  })?.[1]
}

const STRING = /"(?:[^"\\\x00-\x1f]|\\["\\/bfnrtu])*/.source
const TOKEN = new RegExp(
  String.raw`\s*(?:([{}[\]:,])|(${STRING}")|-?\d+(?:\.\d+)?(?:[eE][+-]?\d+)?|true|false|null)`,
  'y',
)
/** What is left where the end of the sample falls inside a token. */
const CUT_TOKEN = new RegExp(String.raw`^\s*(?:${STRING}\\?|[-+.\deE]*|t[ru]*|f[als]*|n[ul]*)$`)

/** The tokens that may come in each state; `s` is a string and `v` any other simple value. */
const EXPECTED = {
  value: '{[sv',
  firstItem: '{[sv]',
  firstKey: 's}',
  key: 's',
  colon: ':',
  afterItem: ',]',
  afterMember: ',}',
  end: '',
}
type State = keyof typeof EXPECTED

/** Whether `text` is a JSON object or array, or, where it is not the `whole` content, the start of one. */
export function startsLikeJson(text: string, whole: boolean): boolean {
  if (!/^\s*[{[]/.test(text)) return false
  const open: string[] = []
  let state: State = 'value'
  let at = 0
  TOKEN.lastIndex = 0
  for (let match = TOKEN.exec(text); match; match = TOKEN.exec(text)) {
    const token = match[1] ?? (match[2] ? 's' : 'v')
    if (!EXPECTED[state].includes(token)) return false
    state = advance(state, token, open)
    at = TOKEN.lastIndex
  }
  const rest = text.slice(at)
  return state === 'end' ? rest.trim() === '' : !whole && CUT_TOKEN.test(rest)
}

function advance(state: State, token: string, open: string[]): State {
  if (token === '{' || token === '[') {
    open.push(token)
    return token === '{' ? 'firstKey' : 'firstItem'
  }
  if (token === ':') return 'value'
  if (token === ',') return state === 'afterMember' ? 'key' : 'value'
  if (token === 's' && (state === 'key' || state === 'firstKey')) return 'colon'
  if (token === '}' || token === ']') open.pop()
  if (open.length === 0) return 'end'
  return open.at(-1) === '{' ? 'afterMember' : 'afterItem'
}

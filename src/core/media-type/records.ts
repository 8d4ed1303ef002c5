// Recognizes structured text that has no signature: mail, delimited tables and JSON.

const MBOX_LINE = /^From \S.*\r?\n/
const FIELD_NAME = /^[!-9;-~]+(?=:)/
/**
 * Text counts as mail if it has one of these header fields, plus a second field from this set or `OTHER_FIELDS`. The
 * fields in `OTHER_FIELDS` are not enough by themselves, because HTTP, for example, has a Date too.
 */
const MAIL_ONLY_FIELDS = new Set('from received return-path delivered-to message-id mime-version'.split(' '))
const OTHER_FIELDS = new Set('to cc subject date content-type'.split(' '))

/** Returns the type of a mail message (including MHTML) or a mailbox, or `undefined` for other text. */
export function mailType(text: string): string | undefined {
  const separator = MBOX_LINE.exec(text)?.[0] ?? ''
  const names = fieldNames(text.slice(separator.length))
  const mailOnly = names.filter((name) => MAIL_ONLY_FIELDS.has(name))
  const others = names.filter((name) => OTHER_FIELDS.has(name))
  if (separator) return mailOnly.length + others.length > 0 ? 'application/mbox' : undefined
  // Require an address or a MIME-Version field, because YAML settings may have the same keys as a mail header.
  if (!text.includes('@') && !mailOnly.includes('mime-version')) return undefined
  return mailOnly.length > 0 && mailOnly.length + others.length > 1 ? 'message/rfc822' : undefined
}

/** Returns the lower-case field names of the header that `text` starts with. */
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
const MIN_CELLS = 6
/** Matches a plausible column heading, as opposed to a clause of a sentence or a line of code. */
const HEADING = /^[^\s{}=][^{}=]{0,63}$/

/**
 * Returns the CSV or TSV type if `text` has a row of short headings, followed by rows with the same number of cells.
 */
export function tableType(text: string, isComplete: boolean): string | undefined {
  if (!/^[^\r\n]*[\t,;]/.test(text)) return undefined
  // Mask quoted cells, which may contain separators, and drop the last line if the sample may have cut it off.
  const lines = text
    .replace(/"[^"]*("|$)/g, '_')
    .split(/[\r\n]+/)
    .slice(0, isComplete ? undefined : -1)
  const [header = '', ...rows] = lines.filter(Boolean)
  return SEPARATORS.find(([separator]) => {
    const headings = header.split(separator)
    if (headings.length < 2 || rows.length === 0 || headings.length * (rows.length + 1) < MIN_CELLS) return false
    // Reject two columns if the first line has a space. Such text is probably a log whose timestamps contain a comma.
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
/** Matches the partial token that remains if the sample ends inside a token. */
const CUT_TOKEN = new RegExp(String.raw`^\s*(?:${STRING}\\?|[-+.\deE]*|t[ru]*|f[als]*|n[ul]*)$`)

/**
 * The tokens allowed in each state of the JSON parser. `s` stands for a string and `v` for any other primitive value.
 */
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

/** Returns whether `text` is a JSON object or array. Unless `isComplete` is set, a valid beginning is enough. */
export function startsLikeJson(text: string, isComplete: boolean): boolean {
  if (!/^\s*[{[]/.test(text)) return false
  const openBrackets: string[] = []
  let state: State = 'value'
  let at = 0
  TOKEN.lastIndex = 0
  for (let match = TOKEN.exec(text); match; match = TOKEN.exec(text)) {
    const token = match[1] ?? (match[2] ? 's' : 'v')
    if (!EXPECTED[state].includes(token)) return false
    state = nextJsonState(state, token, openBrackets)
    at = TOKEN.lastIndex
  }
  const rest = text.slice(at)
  return state === 'end' ? rest.trim() === '' : !isComplete && CUT_TOKEN.test(rest)
}

/** Returns the parser's state after `token`, and updates the stack of open brackets. */
function nextJsonState(state: State, token: string, openBrackets: string[]): State {
  if (token === '{' || token === '[') {
    openBrackets.push(token)
    return token === '{' ? 'firstKey' : 'firstItem'
  }
  if (token === ':') return 'value'
  if (token === ',') return state === 'afterMember' ? 'key' : 'value'
  if (token === 's' && (state === 'key' || state === 'firstKey')) return 'colon'
  if (token === '}' || token === ']') openBrackets.pop()
  if (openBrackets.length === 0) return 'end'
  return openBrackets.at(-1) === '{' ? 'afterMember' : 'afterItem'
}

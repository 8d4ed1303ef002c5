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

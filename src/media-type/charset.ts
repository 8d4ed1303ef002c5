import type { Findings, Syntax } from './findings.ts'
import { HTML, isText, isXml } from './kinds.ts'

const XML_ENCODING = /^\s*<\?xml\s[^>]*\bencoding\s*=\s*["'][\w.:-]+["']/
const CSS_CHARSET = /^@charset "[\w.:-]+";/
const COMMENTS = /<!--.*?(?:-->|$)/gs
const META_TAGS = /<meta[\s/][^<>]*/gi
const ATTRIBUTES = /[\s/"']([\w-]+)\s*=\s*("[^"]*"|'[^']*'|[^\s"']+)/g

export function charsetDeclarations(text: string): Syntax[] {
  const syntaxes: Syntax[] = []
  if (XML_ENCODING.test(text)) syntaxes.push('xml', 'html')
  if (CSS_CHARSET.test(text)) syntaxes.push('css')
  const metaTags = text.replace(COMMENTS, '').match(META_TAGS)
  if (metaTags?.some(declaresCharset)) syntaxes.push('html')
  return syntaxes
}

function declaresCharset(metaTag: string): boolean {
  const attributes = new Map(
    [...metaTag.toLowerCase().matchAll(ATTRIBUTES)].map(([, name, value = '']) => [name, value]),
  )
  if (/\w/.test(attributes.get('charset') ?? '')) return true
  return /content-type/.test(attributes.get('http-equiv') ?? '') && /charset\s*=/.test(attributes.get('content') ?? '')
}

/** The charset parameter for `type`. There is none where one might overrule what the document knows better. */
export function charsetFor(type: string, { bom, isUtf8, declaresCharsetAs }: Findings): string | undefined {
  if (!isText(type)) return undefined
  if (bom) return bom
  const syntax = syntaxOf(type)
  return isUtf8 && !(syntax && declaresCharsetAs?.includes(syntax)) ? 'utf-8' : undefined
}

function syntaxOf(type: string): Syntax | undefined {
  if (type === HTML) return 'html'
  if (type === 'text/css') return 'css'
  return isXml(type) ? 'xml' : undefined
}

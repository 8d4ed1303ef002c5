import type { Findings, Syntax } from './findings.ts'
import { HTML, isText, isXml } from './kinds.ts'
import { hasMetaCharset } from './meta-charset.ts'

const XML_ENCODING = /^\s*<\?xml\s[^>]*\bencoding\s*=\s*["'][\w.:-]+["']/
const CSS_CHARSET = /^@charset "[\w.:-]+";/
/** The types that are often in a legacy code page, when they have been taken for UTF-8. */
const OFTEN_LEGACY = /^text\/(html|plain|csv|tab-separated-values); charset=utf-8$/

export function charsetDeclarations(text: string): Syntax[] {
  if (XML_ENCODING.test(text)) return text.startsWith('<') || hasMetaCharset(text) ? ['xml', 'html'] : ['xml']
  if (CSS_CHARSET.test(text)) return ['css']
  return hasMetaCharset(text) ? ['html'] : []
}

/** The charset parameter for `type`. There is none where one might overrule what the document knows better. */
export function charsetFor(type: string, { charset, isUtf8, declaresCharsetAs }: Findings): string | undefined {
  if (!isText(type)) return undefined
  if (charset) return charset
  const syntax = syntaxOf(type)
  return isUtf8 && !(syntax && declaresCharsetAs?.includes(syntax)) ? 'utf-8' : undefined
}

/** Whether `contentType` says UTF-8 on too little evidence. */
export function restsOnAscii({ asciiSoFar }: Findings, contentType: string): boolean {
  return asciiSoFar === true && OFTEN_LEGACY.test(contentType)
}

function syntaxOf(type: string): Syntax | undefined {
  if (type === HTML) return 'html'
  if (type === 'text/css') return 'css'
  return isXml(type) ? 'xml' : undefined
}

import { createHash } from 'node:crypto'

/** A store's id: where it is, and a hash of all else that may select other objects there, since that may be secret. */
export function originId(base: string, headers: Record<string, string> = {}, ...selectors: string[]): string {
  const fields = Object.entries(headers).map(([name, value]) => `${name.toLowerCase()}: ${value}`)
  const digest = createHash('sha256').update(JSON.stringify([fields.sort(), selectors]))
  return `${base}#${digest.digest('hex').slice(0, 32)}`
}

/** The command line itself is wrong. */
export class UsageError extends Error {}

/** One line that names the cause. */
export function describeError(error: unknown): string {
  const causes: string[] = []
  for (let link = error; link instanceof Error && causes.length < 4; link = link.cause) {
    causes.push(link.message || String((link as NodeJS.ErrnoException).code))
  }
  return printable(causes.join(': ') || String(error))
}

/** Keeps text on its line, and keeps it from steering a terminal. */
export function printable(text: string): string {
  return text.replace(/[\x00-\x1f\x7f-\x9f]/g, (control) => `\\x${control.charCodeAt(0).toString(16).padStart(2, '0')}`)
}

/** Without its password and query, either of which may be a secret. */
export function displayUrl(url: string): string {
  if (!URL.canParse(url)) return url.replace(/\/\/.*@|\?.*/g, '')
  const { protocol, host, pathname } = new URL(url)
  return `${protocol}//${host}${pathname}`
}

export function formatBytes(bytes: number): string {
  return bytes < 1024 * 1024 ? `${bytes} bytes` : `${(bytes / 1024 / 1024).toFixed(1)} MiB`
}

export function counted(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? '' : 's'}`
}

/** Reports a failure after which the command goes on with its other arguments. */
export function complain(message: string): void {
  console.error(`serve-content: ${printable(message)}`)
  process.exitCode = 1
}

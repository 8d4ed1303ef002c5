// Fills `${NAME}` in a value of the configuration file from the environment. This is done in a single pass after the
// YAML has been parsed, so whatever a variable holds stays part of that one value.

export interface FilledText {
  text: string
  /** A message for each reference that was not filled in. No message quotes the value, which may be a secret. */
  faults: string[]
}

/** Matches the escape `$${`, a reference `${NAME}`, or a stray `${` that begins neither. */
const REFERENCE = /\$\$\{|\$\{([a-z_]\w*)\}|\$\{/gi

/**
 * Replaces each `${NAME}` with the value of that environment variable. An empty variable is reported as unset.
 * Otherwise an empty `ROOT` would turn `${ROOT}/` into `/`, the root of the file system.
 */
export function fillVariables(written: string): FilledText {
  const faults: string[] = []
  const text = written.replace(REFERENCE, (match, name: string | undefined) => {
    if (match.startsWith('$$')) return match.slice(1)
    const value = name && Object.hasOwn(process.env, name) && process.env[name]
    if (value) return value
    faults.push(name ? `the variable ${name} is not set` : `write \${NAME} for a variable, or $\${ for a literal \${`)
    return match
  })
  return { text, faults }
}

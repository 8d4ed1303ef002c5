// Fills `${NAME}` in a value of the configuration file from the environment. This happens after the YAML has been
// parsed and only once, so whatever a variable holds stays part of that one value.

export interface FilledText {
  text: string
  /** Why a reference stayed as it was written, for each that did. It never quotes the value, which may be a secret. */
  faults: string[]
}

/** The escape for a literal opening, a reference, or an opening that begins neither. */
const REFERENCE = /\$\$\{|\$\{([a-z_]\w*)\}|\$\{/gi

/** An empty variable counts as unset, so that `${ROOT}/` never comes to mean the root of the file system. */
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

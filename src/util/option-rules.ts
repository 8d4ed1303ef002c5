// Validates options objects. A rule pairs a test with a description of the valid values, which goes into the error
// message.
import { InvalidOption } from './errors.ts'

/** Describes a valid option value. `expected` completes the phrase "must be", and `test` checks a value. */
export type Rule = readonly [expected: string, test: (value: unknown) => boolean]
/** A rule for every option of an options type. */
export type Rules<Options> = Record<keyof Options, Rule>

/** The longest delay that `setTimeout` supports. */
const MAX_TIMER_MS = 2 ** 31 - 1

export const aBoolean: Rule = ['true or false', (value) => typeof value === 'boolean']
export const aNonEmptyString: Rule = ['a non-empty string', (value) => typeof value === 'string' && value !== '']
export const aFunction: Rule = ['a function', (value) => typeof value === 'function']
export const anObject: Rule = ['an object', isRecord]
export const aPath: Rule = [
  'a path or a file: URL',
  (value) => aNonEmptyString[1](value) || (value instanceof URL && value.protocol === 'file:'),
]
export const aCount: Rule = ['a whole number, 0 or more', (value) => Number.isSafeInteger(value) && Number(value) >= 0]
export const aPositiveCount: Rule = ['a whole number, 1 or more', (value) => aCount[1](value) && value !== 0]
export const aTimeout: Rule = [
  `a number of milliseconds from 1 to ${MAX_TIMER_MS}`,
  (value) => typeof value === 'number' && value >= 1 && value <= MAX_TIMER_MS,
]

/** Returns a rule that accepts exactly the given values. */
export function oneOf(...choices: unknown[]): Rule {
  return [choices.map((choice) => JSON.stringify(choice)).join(' or '), (value) => choices.includes(value)]
}

/** Returns a rule that accepts a value if any of `rules` does. */
export function either(...rules: Rule[]): Rule {
  return [rules.map(([expected]) => expected).join(', or '), (value) => rules.some(([, test]) => test(value))]
}

/** Returns a rule that accepts a single valid value or an array of valid values, which may be empty. */
export function oneOrMore([expected, test]: Rule): Rule {
  return [`${expected}, or a list of those`, (value) => [value].flat().every(test)]
}

/** Returns a rule that accepts a single valid value or a non-empty array of valid values. */
export function atLeastOne(rule: Rule): Rule {
  const [expected, test] = oneOrMore(rule)
  return [expected, (value) => [value].flat().length > 0 && test(value)]
}

/** Returns whether `value` is an object other than `null` or an array. */
export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value)
}

/** Throws `InvalidOption` if `value` breaks the rule. */
export function checkOption(name: string, value: unknown, [expected, test]: Rule): void {
  if (!test(value)) throw new InvalidOption(name, `must be ${expected}`)
}

/** Throws for the first option that is unknown or breaks its rule. An option set to `undefined` is not checked. */
export function checkOptions(options: object, rules: Record<string, Rule>): void {
  checkOption('options', options, anObject)
  for (const [name, value] of Object.entries(options)) {
    if (value === undefined) continue
    const rule = Object.hasOwn(rules, name) ? rules[name] : undefined
    if (!rule) throw new InvalidOption(name, `is unknown; the options are ${Object.keys(rules).join(', ')}`)
    checkOption(name, value, rule)
  }
}

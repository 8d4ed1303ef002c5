// Decides whether a client may have some content, by the passwords of `_headers`.
//
// This is the only place that does. It is asked about content and not about a URL, so the answer is the same for a
// clean URL, a rewrite, a precompressed copy, a symbolic link, a line of a listing and a member of a ZIP.
import type { OwnStore } from '../content/types.ts'
import { aliasesOf, type CleanUrls, linkTargetOf } from './aliases.ts'
import type { PasswordRule } from './headers-file.ts'
import { segmentsOf } from './path-table.ts'
import type { SiteRules } from './site-files.ts'

/** Why a client may not have some content. */
export type Refusal = { kind: 'password'; realm: string }

/** One store of a site, with its rule files. Their guards also cover the files of the site's other stores. */
export interface GuardedStore {
  store: OwnStore
  /** The folder on disk that the store serves, or ''. */
  root: string
  rules: SiteRules
}

interface Client {
  authorization: string | undefined
  /** Is called once the answer depends on a password, and so must stay out of shared caches. */
  onPassword(): void
}

/** The guards of a site, as they apply to one request. */
export class Guards {
  readonly #stores: GuardedStore[]
  readonly #cleanUrls: CleanUrls
  readonly #client: Client
  /** Whether each rule accepts this client, since a listing asks the same for thousands of files. */
  readonly #accepted = new Map<PasswordRule, boolean>()

  constructor(stores: GuardedStore[], cleanUrls: CleanUrls, client: Client) {
    this.#stores = stores
    this.#cleanUrls = cleanUrls
    this.#client = client
  }

  /** The refusal of `key` for want of a password. It does not depend on whether the key exists. */
  challengeOf(key: string): Refusal | undefined {
    for (const { store, rules } of this.#stores) {
      const rule = passwordRuleOf(rules, this.#pathsOf(store, key))
      if (rule && !this.#accepts(rule)) return { kind: 'password', realm: rule.realm }
    }
    return undefined
  }

  /** Why this client may not have the file or folder `key`, or `undefined` if it may. */
  async refusalOf(key: string): Promise<Refusal | undefined> {
    for (const each of await this.#withLinkTargets(key)) {
      const refusal = this.challengeOf(each)
      if (refusal) return refusal
    }
    return undefined
  }

  /** Whether `key` may not be shown as the page of an error. */
  async hidesErrorPage(key: string): Promise<boolean> {
    return (await this.refusalOf(key)) !== undefined
  }

  async #withLinkTargets(key: string): Promise<Set<string>> {
    const keys = new Set([key])
    for (const { root } of this.#stores) if (root) keys.add((await linkTargetOf(root, key)) ?? key)
    return keys
  }

  #pathsOf(store: OwnStore, key: string): string[][] {
    return aliasesOf(key, store, this.#cleanUrls).map(segmentsOf)
  }

  #accepts(rule: PasswordRule): boolean {
    if (this.#accepted.size === 0) this.#client.onPassword()
    const isAccepted = this.#accepted.get(rule) ?? rule.passwords?.accepts(this.#client.authorization) ?? false
    this.#accepted.set(rule, isAccepted)
    return isAccepted
  }
}

export function hasGuards({ headers }: SiteRules): boolean {
  return headers.passwords.size > 0
}

/** The most specific of the rules for any of `paths` that has not been taken back. Of two alike, the later counts. */
function passwordRuleOf({ headers }: SiteRules, paths: string[][]): PasswordRule | undefined {
  let chosen: PasswordRule | undefined
  for (const { rule } of headers.passwords.match(...paths)) {
    if (!rule.passwords) chosen = undefined
    else if (rule.specificity >= (chosen?.specificity ?? 0)) chosen = rule
  }
  return chosen
}

// Decides whether a client may have some content, by the passwords of `_headers` and the refusing rules of `_redirects`.
//
// This is the only place that does. It is asked about content and not about a URL, so the answer is the same for a
// clean URL, a rewrite, a precompressed copy, a symbolic link, a line of a listing and a member of a ZIP.
import type { OwnStore } from '../core/content/types.ts'
import { aliasesOf, type CleanUrls, isUrlOf, linkTargetOf } from './aliases.ts'
import type { PasswordRule } from './headers-file.ts'
import { type Match, segmentsOf } from './path-table.ts'
import { answerFor, type Redirect, targetOf } from './redirects.ts'
import { SITE_FILE, type SiteRules } from './site-files.ts'

/** Why a client may not have some content. A refusal by a rule that has no `match` is answered as a miss. */
export type Refusal = { kind: 'password'; realm: string } | { kind: 'rule'; match?: Match<Redirect> }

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

  /**
   * Why this client may not have the file or folder `key`, or `undefined` if it may. `followed` is the rule for the
   * request's URL. Sites hide a page's own URL with `404!` and publish it by an earlier rewrite, so that is let through.
   */
  async refusalOf(key: string, followed?: Match<Redirect>): Promise<Refusal | undefined> {
    const isPublished = followed?.rule.status === 200 && targetOf(followed)?.isFixed && this.#isTarget(followed, key)
    const isWaived = (refusal: Refusal): boolean => {
      const rule = refusal.kind === 'rule' ? refusal.match?.rule : undefined
      return Boolean(isPublished && rule?.status === 404 && followed.rule.order < rule.order)
    }
    return (await this.#refusalsOf(key)).find((refusal) => !isWaived(refusal))
  }

  /** Whether `key` may not be the page of an error. A rule's own page may be, as in `/admin/* /admin/login.html 401!`. */
  async hidesErrorPage(key: string): Promise<boolean> {
    const showsIt = (refusal: Refusal): boolean => refusal.kind === 'rule' && this.#isTarget(refusal.match, key)
    return !(await this.#refusalsOf(key)).every(showsIt)
  }

  #isTarget(match: Match<Redirect> | undefined, key: string): boolean {
    const target = match && targetOf(match)
    return target !== undefined && isUrlOf(target.key, key, this.#cleanUrls)
  }

  /** The passwords come first, so that a client without one learns nothing of the rules behind it. */
  async #refusalsOf(key: string): Promise<Refusal[]> {
    const keys = new Set([key])
    for (const { root } of this.#stores) if (root) keys.add((await linkTargetOf(root, key)) ?? key)
    const challenges = [...keys].map((each) => this.challengeOf(each))
    const byRules = [...keys].flatMap((each) => this.#stores.map((store) => this.#refusingRuleOf(store, each)))
    return [...challenges, ...byRules].filter((refusal) => refusal !== undefined)
  }

  /** The first forced error for any name of `key`, unless an exception comes before it. */
  #refusingRuleOf({ store, rules }: GuardedStore, key: string): Refusal | undefined {
    const paths = this.#pathsOf(store, key)
    // The rule files hold the passwords, so no link or other spelling may lead to them.
    if (paths.some((path) => SITE_FILE.test(path.join('/')))) return { kind: 'rule' }
    const matches = rules.redirects.refusals.match(...paths)
    const first = matches.findIndex(({ rule }) => rule.isForced || rule.isException)
    if (first < 0 || matches[first]?.rule.isException) return undefined
    return { kind: 'rule', match: answerFor(matches, first) }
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

/** The most specific of the rules for any of `paths` that has not been taken back. Of two alike, the later counts. */
function passwordRuleOf({ headers }: SiteRules, paths: string[][]): PasswordRule | undefined {
  let chosen: PasswordRule | undefined
  for (const { rule } of headers.passwords.match(...paths)) {
    if (!rule.passwords) chosen = undefined
    else if (rule.specificity >= (chosen?.specificity ?? 0)) chosen = rule
  }
  return chosen
}

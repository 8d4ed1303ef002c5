// Decides whether a client may access some content, according to the passwords of `_headers`, the refusing rules of
// `_redirects` and the paths that belong to nested sites. No other file makes that decision.
//
// The checks apply to content, not to URLs, so the result is the same for a clean URL, a rewrite, a precompressed copy,
// a symbolic link, a line of a listing and a member of a ZIP.

import type { OwnStore } from '../core/content/types.ts'
import { aliasesOf, type CleanUrls, foldFor, isUrlOf, linkTargetOf, mostLenientOf, realPathOf } from './aliases.ts'
import type { PasswordRule } from './headers-file.ts'
import { type Match, segmentsOf } from './path-table.ts'
import { effectiveMatch, type Redirect, targetOf } from './redirects.ts'
import { SITE_FILE, type SiteRules } from './site-files.ts'

/**
 * The reason why a client may not access some content. An `excluded` refusal, which is for the content of a nested site,
 * is reported as a 404. So is a `rule` refusal without a `match`.
 */
export type Refusal =
  | { kind: 'password'; realm: string }
  | { kind: 'rule'; match?: Match<Redirect> }
  | { kind: 'excluded'; match?: undefined }

export const EXCLUDED: Refusal = { kind: 'excluded' }

/** Exclusions ignore clean URLs, because `staff.html` does not belong to the site that is nested at `staff`. */
const NO_CLEAN_URLS: CleanUrls = { indexes: [], extensions: [] }

/**
 * One store of a site, with its parsed rule files. The passwords and access rules in those files also cover the site's
 * other stores.
 */
export interface GuardedStore {
  store: OwnStore
  /** The folder on disk that the store serves, or '' if the store is not a folder. */
  root: string
  /** The rules are absent without the `siteFiles` option. */
  rules?: SiteRules
}

interface GuardedClient {
  authorization: string | undefined
  /** The paths that belong to nested sites on the host that the client asked for. */
  excludedPaths: readonly string[]
  /**
   * Called before the client's credentials are first checked. The response then depends on a password, so the callback
   * must keep the response out of shared caches.
   */
  onPassword(): void
}

/**
 * Checks one request against a site's guards: the passwords of `_headers`, the rules of `_redirects` that deny access,
 * and the paths of nested sites.
 */
export class Guards {
  readonly #stores: GuardedStore[]
  readonly #cleanUrls: CleanUrls
  readonly #client: GuardedClient
  /** Caches whether each rule accepts this client, because a listing checks the same rule for thousands of files. */
  readonly #accepted = new Map<PasswordRule, boolean>()
  /** The excluded paths as each store compares them, each with a trailing slash. */
  readonly #excludedNames = new Map<OwnStore, string[]>()
  /** The places on disk that the excluded paths lead to. They are looked up at most once for each request. */
  #excludedPlaces: Promise<string[]> | undefined

  constructor(stores: GuardedStore[], cleanUrls: CleanUrls, client: GuardedClient) {
    this.#stores = stores
    this.#cleanUrls = cleanUrls
    this.#client = client
  }

  /** Returns a refusal if `key` needs a password that the client has not sent, whether or not the key exists. */
  challengeOf(key: string): Refusal | undefined {
    const rulesByStore = this.#stores.map(
      ({ store, rules }) => rules && passwordRuleOf(rules, this.#pathsOf(store, key)),
    )
    for (const rule of rulesByStore) {
      // Of several stores' rules for the same path, only the first counts. A client can send only one password, so a
      // release that changes a password would otherwise lock everybody out while the previous release is in the list.
      const isFirstOfRealm = rule && rule === rulesByStore.find((other) => other?.realm === rule.realm)
      if (isFirstOfRealm && !this.#accepts(rule)) return { kind: 'password', realm: rule.realm }
    }
    return undefined
  }

  /** Returns whether any store may read `key` as a path of a nested site, whether or not the key exists. */
  excludesName(key: string): boolean {
    const { excludedPaths } = this.#client
    if (excludedPaths.length === 0) return false
    return this.#stores.some(({ store }) => {
      const excluded = this.#excludedNames.get(store) ?? excludedPaths.map((path) => `${foldFor(store)(path)}/`)
      this.#excludedNames.set(store, excluded)
      return aliasesOf(key, store, NO_CLEAN_URLS).some((alias) => isUnderAny(`${alias}/`, excluded))
    })
  }

  /** Returns whether `key` belongs to a nested site, either by its name or because of where symbolic links lead. */
  async excludes(key: string): Promise<boolean> {
    if (this.#client.excludedPaths.length === 0) return false
    if (this.excludesName(key)) return true
    for (const { root } of this.#stores) {
      const place = root && (await realPathOf(root, key))
      if (!place) continue
      this.#excludedPlaces ??= this.#findExcludedPlaces()
      if (isUnderAny(place, await this.#excludedPlaces)) return true
    }
    return false
  }

  /**
   * Returns why this client may not access the file or folder `key`, or `undefined` if access is allowed.
   *
   * `followed` is the rule that matched the request's URL. It lets a rewrite serve a file that a later 404 rule hides.
   * With `/about /page.html 200` followed by `/page.html 404!`, `/about` serves the file and `/page.html` gets 404.
   */
  async refusalOf(key: string, followed?: Match<Redirect>): Promise<Refusal | undefined> {
    const isPublished = followed?.rule.status === 200 && targetOf(followed)?.isFixed && this.#isTarget(followed, key)
    const isWaived = (refusal: Refusal): boolean => {
      const rule = refusal.kind === 'rule' ? refusal.match?.rule : undefined
      return Boolean(isPublished && rule?.status === 404 && followed.rule.order < rule.order)
    }
    const refusals = await this.#refusalsOf(key)
    return refusals.find((refusal) => !isWaived(refusal))
  }

  /**
   * Returns whether a password or an access rule forbids using `key` as an error page. An access rule does not block
   * the error page that the rule itself specifies. For example, `/admin/* /admin/login.html 401!` can show the login
   * page, although that page is under `/admin/`.
   */
  async hidesErrorPage(key: string): Promise<boolean> {
    const isOwnTarget = (refusal: Refusal): boolean => refusal.kind === 'rule' && this.#isTarget(refusal.match, key)
    const refusals = await this.#refusalsOf(key)
    return !refusals.every(isOwnTarget)
  }

  /**
   * Returns the real paths of the excluded paths in every root. An excluded path may itself be a symbolic link, and its
   * content is then excluded under the target's name too. A link back to the root is ignored, because it would exclude
   * the whole site.
   */
  async #findExcludedPlaces(): Promise<string[]> {
    const placesIn = async ({ root }: GuardedStore): Promise<string[]> => {
      if (!root) return []
      const keys = ['', ...this.#client.excludedPaths]
      const [realRoot, ...places] = await Promise.all(keys.map((key) => realPathOf(root, key)))
      return places.filter((place) => place !== undefined).filter((place) => !realRoot?.startsWith(place))
    }
    return (await Promise.all(this.#stores.map(placesIn))).flat()
  }

  /** Returns whether the target of the matched rule is one of the URLs of the file `key`. */
  #isTarget(match: Match<Redirect> | undefined, key: string): boolean {
    const target = match && targetOf(match)
    return target !== undefined && isUrlOf(target.key, key, this.#cleanUrls)
  }

  /**
   * Returns every refusal of `key`. If symbolic links lead from `key` to other keys, the refusals of those keys are
   * included. Password refusals come first, so that a client without the password learns nothing about the other rules.
   * The content of a nested site has only one refusal, because no password or rule of this site applies to it.
   */
  async #refusalsOf(key: string): Promise<Refusal[]> {
    if (await this.excludes(key)) return [EXCLUDED]
    if (!this.#stores.some(({ rules }) => rules)) return []
    const keys = new Set([key])
    for (const { root } of this.#stores) {
      if (!root) continue
      const linkTarget = await linkTargetOf(root, key)
      if (linkTarget !== undefined) keys.add(linkTarget)
    }
    const challenges = [...keys].map((candidate) => this.challengeOf(candidate))
    const ruleRefusals = [...keys].flatMap((candidate) =>
      this.#stores.map((store) => this.#refusingRuleOf(store, candidate)),
    )
    return [...challenges, ...ruleRefusals].filter((refusal) => refusal !== undefined)
  }

  /**
   * Returns a refusal for the first forced error rule, such as `404!`, that matches any URL path of `key`. Returns
   * `undefined` if no such rule matches, or if an exception such as `/a/* /a/:splat 200` matches first.
   */
  #refusingRuleOf({ store, rules }: GuardedStore, key: string): Refusal | undefined {
    if (!rules) return undefined
    const paths = this.#pathsOf(store, key)
    // Never serve `_headers` or `_redirects`, even through a symbolic link or under another spelling of the name. These
    // files hold the site's passwords and access rules.
    if (paths.some((path) => SITE_FILE.test(path.join('/')))) return { kind: 'rule' }
    const matches = rules.redirects.refusals.match(...paths)
    const firstIndex = matches.findIndex(({ rule }) => rule.isForced || rule.isException)
    if (firstIndex < 0 || matches[firstIndex]?.rule.isException) return undefined
    return { kind: 'rule', match: effectiveMatch(matches, firstIndex) }
  }

  /**
   * Returns every path under which `key` can be reached in `store`, such as `page` and `page.html`. Each path is split
   * into segments, ready to be matched against rules.
   */
  #pathsOf(store: OwnStore, key: string): string[][] {
    const list = this.#stores.map((guarded) => guarded.store)
    return aliasesOf(key, mostLenientOf(store, list), this.#cleanUrls).map(segmentsOf)
  }

  /** Returns whether the client's credentials satisfy `rule`. The first check marks the response as private. */
  #accepts(rule: PasswordRule): boolean {
    if (this.#accepted.size === 0) this.#client.onPassword()
    const isAccepted = this.#accepted.get(rule) ?? rule.passwords?.accepts(this.#client.authorization) ?? false
    this.#accepted.set(rule, isAccepted)
    return isAccepted
  }
}

/** Returns whether `path` is one of `folders` or lies in one. Every argument must end in a separator. */
function isUnderAny(path: string, folders: string[]): boolean {
  return folders.some((folder) => path.startsWith(folder))
}

/**
 * Returns the most specific password rule that matches any of `paths`. A rule does not count if a later `! Basic-Auth`
 * has removed it. Between two equally specific rules, the later rule wins.
 */
function passwordRuleOf({ headers }: SiteRules, paths: string[][]): PasswordRule | undefined {
  let chosen: PasswordRule | undefined
  for (const { rule } of headers.passwords.match(...paths)) {
    if (!rule.passwords) chosen = undefined
    else if (rule.specificity >= (chosen?.specificity ?? 0)) chosen = rule
  }
  return chosen
}

// `--check`: opens every site and asks its source once, without listening.
import { createServer } from 'node:http'
import { inspectSiteFiles } from '../../site/site-files.ts'
import { zipFaults } from '../../zip/faults.ts'
import { complain, describeError, printable, UsageError } from '../arguments.ts'
import { certificateFault, certificateWarnings } from '../config/certificate.ts'
import { type Config, idleSettings, type SiteConfig, unknownVariables } from '../config/config.ts'
import type { SourceKind } from '../config/flags.ts'
import { type Site, SiteOpener } from '../gateway/sites.ts'
import { adviceOnRoot } from '../sources/archive.ts'
import { warnOfIdleGuards } from '../sources/source.ts'

export async function check(config: Config): Promise<void> {
  const opener = new SiteOpener(createServer())
  // The cache on disk could answer for an origin that is down, and may belong to a gateway that is running.
  const uncached = { ...config, cacheDir: config.cacheSize === 0 ? config.cacheDir : undefined }
  const warnings = [...unknownVariables(), ...config.warnings, ...certificateWarnings(config)]
  const kinds: SourceKind[] = []
  const fault = certificateFault(config)
  if (fault) complain(fault)
  for (const settings of config.sites) {
    const about = settings.name ? `${settings.name}: ` : ''
    try {
      const site = await opener.open(settings, uncached)
      kinds.push(site.source.kind)
      warnings.push(...(await ask(site, settings).finally(site.close)).map((fault) => about + fault))
      console.log(printable(`${about}${site.source.description} is ready`))
    } catch (error) {
      const earlier = process.exitCode
      complain(about + describeError(error))
      if (error instanceof UsageError || earlier === 2) process.exitCode = 2
    }
  }
  if (kinds.length === config.sites.length) warnings.push(...idleSettings(config, kinds))
  for (const warning of warnings) console.error(`serve-content: warning: ${printable(warning)}`)
  // A user's plugin may have left a timer.
  process.stdout.write('', () => process.exit())
}

/** Any answer but an error will do, a miss too. Gives the faults of the site's rule files and of its archive. */
async function ask({ source: { store, archive, description } }: Site, site: SiteConfig): Promise<string[]> {
  // A member that cannot be served is named below, and is no failure of the whole archive.
  if (archive) await archive.browse?.('')
  else await (await store.open('index.html', { hint: { offset: 0, length: 0 } }))?.close?.()
  const ofArchive = archive ? [...(await zipFaults(archive)), ...(await adviceOnRoot(archive, site, description))] : []
  return [...ofArchive, ...(site.siteFiles ? (await inspectSiteFiles(store)).faults : await warnOfIdleGuards(store))]
}

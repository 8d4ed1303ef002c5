/** The dates that build tools stamp on every file. They tell no two versions apart. */
const FIXED_DATES = [
  '1970-01-01T00:00:00Z', // Nix, Jib, ko
  '1980-01-01T00:00:00Z', // ZIP's first day; buildpacks
  '1980-02-01T00:00:00Z', // Gradle
  '1981-01-01T01:01:02Z', // Android's build tools
  '1984-06-22T21:50:00Z', // Yarn
  '1985-10-26T08:15:00Z', // npm
  '2000-01-01T00:00:00Z', // Bazel's tar rules
  '2010-01-01T00:00:00Z', // Bazel's jars
].map((date) => Date.parse(date) / 1000)

// In seconds. An archive may hold local time, and every zone is a number of quarter hours away.
const FURTHEST_ZONE = 26 * 3600
const QUARTER_HOUR = 900
/** Some tools add a second, which ZIP may round to two. */
const SLACK = 2
const LATEST = Math.max(...FIXED_DATES) + FURTHEST_ZONE

export function isFixedDate(mtimeNs: bigint): boolean {
  const seconds = Number(mtimeNs) / 1e9
  if (seconds > LATEST) return false
  return FIXED_DATES.some((date) => {
    const shifted = seconds - date + FURTHEST_ZONE
    return shifted >= 0 && shifted <= 2 * FURTHEST_ZONE && shifted % QUARTER_HOUR <= SLACK
  })
}

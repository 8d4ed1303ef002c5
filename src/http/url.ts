/** The path of a URL, undecoded. */
export function pathOf(url: string): string {
  const end = url.search(/[?#]/)
  return end < 0 ? url : url.slice(0, end)
}

/** What follows the path, with its `?`. */
export function queryOf(url: string): string {
  return url.slice(pathOf(url).length)
}

import { startCommand } from '../support/processes.ts'

/** The command with its access log. `requestsFor` stops it, so that the log is whole, and gives the lines for one path. */
export async function startLogged(t, ...args) {
  const server = await startCommand(t, [...args, '--log', '--grace', '2'])
  async function requestsFor(url) {
    server.child.kill('SIGTERM')
    await server.exit
    const lines = server.stdout.split('\n').slice(1, -1)
    return lines.map((line) => JSON.parse(line)).filter((line) => line.url === url)
  }
  return { url: server.url, requestsFor }
}

export const bytesOf = (requests) => requests.reduce((total, { bytes }) => total + bytes, 0)

// Runs the command from src/, so that `npm run coverage` sees which of its lines the tests reach.
import 'tsx'

await import('../../src/cli/main.ts')

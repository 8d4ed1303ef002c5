/** Of an even count, the upper of the two in the middle. */
export const median = (figures) => figures.toSorted((a, b) => a - b)[Math.floor(figures.length / 2)]

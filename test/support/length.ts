/** `npm run test:unit` tries a few cases, and `npm run test:long` runs the same tests with many. */
export const caseCount = (few, many) => (process.env.AT_LENGTH ? many : few);

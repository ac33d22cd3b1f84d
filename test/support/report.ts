/** Prints figures that the docs quote. */
export const report = (title, figures) =>
  console.log(
    `${title}: ${JSON.stringify(figures, (_, value) => (typeof value === 'number' ? Number(value.toFixed(3)) : value))}`,
  );

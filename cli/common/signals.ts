/** Fires at the first request to stop. A second SIGINT ends the process at once. */
export function stopSignal(...others: NodeJS.Signals[]): AbortSignal {
  const controller = new AbortController();
  for (const name of ['SIGTERM', ...others]) process.on(name, () => controller.abort());
  process.once('SIGINT', () => controller.abort());
  return controller.signal;
}

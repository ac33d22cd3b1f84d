import { Command, InvalidArgumentError } from 'commander';

function count(text) {
  if (!/^[1-9]\d*$/.test(text)) throw new InvalidArgumentError('It must be a whole number above 0.');
  return Number(text);
}
const counts = (text) => text.split(',').map(count);

export const options = new Command('npm run bench:pods --')
  .option('--shards <counts>', 'the sizes of the sets, with commas between them', counts, [1024, 64])
  .option('--timeout <seconds>', 'handoff.timeoutSeconds, or several with commas', counts, [120])
  .option('--streams <count>', 'how many are always in flight', count, 300)
  .option('--rate <count>', 'short calls a second', count, 100)
  .option('--no-mcp', 'leave out the check of the MCP packages')
  .parse()
  .opts();

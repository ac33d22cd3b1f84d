import type { Page } from './answers.js';
import type { Resource } from './resources.js';

export const PAGE_SIZE = 500;
const MAX_PAGES = 1000;

/** The pages of one list, which are all of the same moment. `read` gets the `continue` token of the page before. */
export async function* pagesOf<T>(
  { plural }: Pick<Resource, 'plural'>,
  read: (token: string | undefined) => Promise<Page<T>>,
): AsyncGenerator<Page<T>> {
  let token: string | undefined;
  for (let pages = 0; pages < MAX_PAGES; pages++) {
    const page = await read(token);
    yield page;
    token = page.metadata.continue;
    if (!token) return;
  }
  throw new Error(`the list of ${plural} has over ${MAX_PAGES} pages`);
}

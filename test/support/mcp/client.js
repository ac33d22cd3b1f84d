// A session of the official MCP client with the server beside this file.
import { Client } from '@modelcontextprotocol/sdk/client/index.js';
import { StreamableHTTPClientTransport } from '@modelcontextprotocol/sdk/client/streamableHttp.js';
import { ElicitRequestSchema } from '@modelcontextprotocol/sdk/types.js';

/** `nextUrl` gives the door for each request, as a Service would choose one. */
export async function connectMcp(nextUrl) {
  const client = new Client({ name: 'test', version: '1.0.0' }, { capabilities: { elicitation: {} } });
  const transport = new StreamableHTTPClientTransport(new URL('/mcp', nextUrl()), {
    fetch: (_url, options) => fetch(new URL('/mcp', nextUrl()), options),
  });
  let onQuestion;
  client.setRequestHandler(ElicitRequestSchema, async () => {
    await onQuestion();
    return { action: 'accept', content: {} };
  });
  await client.connect(transport);

  async function callTool(name) {
    const { content, isError } = await client.callTool({ name });
    if (isError) throw new Error(content[0].text);
    return JSON.parse(content[0].text);
  }

  return {
    /** Resolves to `{ pod, count }`. A session that was lost rejects. */
    count: () => callTool('count'),
    /** Resolves to `{ pod, action }`. The user accepts once `beforeAnswer` has resolved. */
    confirm(beforeAnswer) {
      onQuestion = beforeAnswer;
      return callTool('confirm');
    },
    /** Ends the session at the server too, unless that has lost it. */
    async close() {
      await transport.terminateSession().catch(() => undefined);
      await client.close();
    },
  };
}

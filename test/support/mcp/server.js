// A stateful server on the official MCP package, which knows nothing of ShardSet. Its sessions are in memory.
// It reads PORT, HOST (127.0.0.1 without it) and POD_NAME.
import { randomUUID } from 'node:crypto';
import { createServer } from 'node:http';
import { McpServer } from '@modelcontextprotocol/sdk/server/mcp.js';
import { StreamableHTTPServerTransport } from '@modelcontextprotocol/sdk/server/streamableHttp.js';

const { PORT, HOST = '127.0.0.1', POD_NAME: pod } = process.env;
const transports = new Map();

const resultOf = (value) => ({ content: [{ type: 'text', text: JSON.stringify({ pod, ...value }) }] });

async function newTransport() {
  const mcp = new McpServer({ name: 'counter', version: '1.0.0' });
  let count = 0;
  mcp.registerTool('count', { description: "Counts this session's calls." }, () =>
    resultOf({ count: ++count }),
  );
  mcp.registerTool('confirm', { description: 'Asks the user first.' }, async ({ requestId }) => {
    const question = { message: 'Go on?', requestedSchema: { type: 'object', properties: {} } };
    const { action } = await mcp.server.elicitInput(question, { relatedRequestId: requestId });
    return resultOf({ action });
  });
  const transport = new StreamableHTTPServerTransport({
    sessionIdGenerator: randomUUID,
    onsessioninitialized: (id) => void transports.set(id, transport),
    onsessionclosed: (id) => void transports.delete(id),
  });
  await mcp.connect(transport);
  return transport;
}

createServer(async (request, response) => {
  const id = request.headers['mcp-session-id'];
  const transport = id === undefined ? await newTransport() : transports.get(id);
  if (transport) await transport.handleRequest(request, response);
  else response.writeHead(404).end('no such session');
}).listen(Number(PORT), HOST);

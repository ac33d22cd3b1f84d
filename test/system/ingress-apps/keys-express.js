// Answers with what Express reads in each place that can hold a key, and with the key that it was routed by.
import { createRequire } from 'node:module';
import express from 'express';

// The parser behind cookie-parser, in the copy that Express depends on.
const { parse } = createRequire(import.meta.resolve('express'))('cookie');

function echo(request, response) {
  const [, label] = /^([^.]+)\.example\.com\.?$/.exec(request.hostname.toLowerCase()) ?? [];
  response.json({
    read: [
      request.params.room,
      request.query.room,
      request.get('X-Tenant'),
      parse(request.get('Cookie') ?? '').session,
      label,
    ],
    routedBy: request.get('Shardset-Key') ?? null,
  });
}

express()
  .enable('trust proxy')
  .set('query parser', 'extended')
  .use('/rooms/:room', echo)
  .use(echo)
  .listen(process.env.PORT, '127.0.0.1');

import { createHash } from 'node:crypto';
import { buffer } from 'node:stream/consumers';
import { gzipSync } from 'node:zlib';
import express from 'express';

const streams = [];

express()
  .enable('strict routing')
  .get('/file', (request, response) => response.sendFile(process.env.FILE, { dotfiles: 'allow' }))
  .get('/download', (request, response) => {
    // In chunks, since Node itself garbles this header in an answer of known length.
    response.set('Content-Disposition', 'attachment; filename="résumé.pdf"').write(Buffer.from('%PDF'));
    response.end();
  })
  .get('/items', (request, response) => response.redirect(308, '/items/'))
  .get('/items/', (request, response) => response.send('the items'))
  .get('/cookies', (request, response) =>
    response
      .cookie('a', '1', { expires: new Date(4e12) })
      .cookie('b', '2', { httpOnly: true })
      .json({ cookie: request.headers.cookie }),
  )
  .post('/upload', async (request, response) => {
    const body = await buffer(request);
    response.send(createHash('sha256').update(body).digest('hex'));
  })
  .post('/refuse', (request, response) => response.status(413).send('too large'))
  .get('/stream', (request, response) => {
    streams.push(response);
    response.write('first');
  })
  .post('/release', (request, response) => {
    streams.shift().end('second');
    response.sendStatus(204);
  })
  .get('/gzip', (request, response) =>
    response.set('Content-Encoding', 'gzip').send(gzipSync('zipped '.repeat(1000))),
  )
  .post('/trailers', async (request, response) => {
    response.set('Trailer', 'X-Echo').write(await buffer(request));
    response.addTrailers({ 'X-Echo': request.trailers['x-sum'] ?? '' });
    response.end();
  })
  .listen(process.env.PORT, '127.0.0.1');

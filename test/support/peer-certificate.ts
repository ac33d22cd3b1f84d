import { generateKeyPairSync, sign } from 'node:crypto';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Agent } from 'undici';

const HOST = 'shardset-peer';

function der(tag, ...parts) {
  const body = Buffer.concat(parts.map((part) => Buffer.from(part)));
  const { length } = body;
  const size =
    length < 0x80 ? [length] : length < 0x100 ? [0x81, length] : [0x82, length >> 8, length & 0xff];
  return Buffer.concat([Buffer.of(tag, ...size), body]);
}

const sequence = (...parts) => der(0x30, ...parts);
const ED25519 = sequence(der(0x06, [0x2b, 0x65, 0x70]));
const COMMON_NAME = der(0x06, [0x55, 0x04, 0x03]);

/**
 * Writes what a kubernetes.io/tls Secret holds, and returns a client that trusts it. The certificate is built here, for the
 * tests that may need nothing but Node.
 */
export function writePeerCertificate(dir) {
  const { publicKey, privateKey } = generateKeyPairSync('ed25519');
  const name = sequence(der(0x31, sequence(COMMON_NAME, der(0x0c, HOST))));
  const validity = sequence(der(0x17, '200101000000Z'), der(0x18, '99991231235959Z'));
  const key = publicKey.export({ type: 'spki', format: 'der' });
  const signed = sequence(der(0x02, [1]), ED25519, name, validity, name, key);
  const certificate = sequence(signed, ED25519, der(0x03, [0], sign(null, signed, privateKey)));
  const lines = certificate.toString('base64').match(/.{1,64}/g);
  const pem = ['-----BEGIN CERTIFICATE-----', ...lines, '-----END CERTIFICATE-----', ''].join('\n');
  mkdirSync(dir, { recursive: true });
  for (const file of ['tls.crt', 'ca.crt']) writeFileSync(join(dir, file), pem);
  writeFileSync(join(dir, 'tls.key'), privateKey.export({ type: 'pkcs8', format: 'pem' }));
  return new Agent({ pipelining: 0, connect: { ca: pem, servername: HOST } });
}

import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { reservePort } from '../../dev/ports.js';
import { probeTcp } from '../../runtime/probes.js';
import { until } from './http.js';

const NO_LIMIT = 'keepalive_requests 100000000;';

export const PASS_GRPC = 'grpc_pass grpc://next;';
/** What an ingress controller sets: the caller's Host, and WebSockets. */
export const PASS_HTTP = `proxy_pass http://next; proxy_http_version 1.1; proxy_set_header Host $http_host;
  proxy_set_header Upgrade $http_upgrade; proxy_set_header Connection $connection_upgrade;`;

/**
 * Debian's nginx with one worker. `location` handles every request, and may pass it to the upstream `next`,
 * which is `ports` on kept connections: in turn, unless `balance` names another way.
 */
export class Nginx {
  constructor(scope, { location, balance = '', isHttp2 = false, isLogged = false, canReload = false }) {
    Object.assign(this, { scope, location, balance, isHttp2, isLogged, canReload });
  }

  async start(ports = []) {
    this.port = await reservePort();
    this.url = `http://127.0.0.1:${this.port}`;
    this.file = join(this.scope.dir, `nginx-${this.port}.conf`);
    this.writeConfig(ports);
    this.proc = this.scope.spawn(['nginx', '-e', 'stderr', '-c', this.file]);
    // SIGKILL would leave a master's workers behind.
    this.scope.defer(() => this.proc.end('SIGTERM'));
    await until(
      () => `nginx: ${this.proc.stderr}`,
      async () => (await probeTcp('127.0.0.1', this.port)) === 'ok',
    );
    return this;
  }

  /** Returns once the old worker takes no more requests. It keeps its WebSockets. */
  async reload(ports) {
    const retired = () => this.proc.stderr.split('gracefully shutting down').length;
    const before = retired();
    this.writeConfig(ports);
    this.proc.signal('SIGHUP');
    await until(
      () => `nginx to reload: ${this.proc.stderr}`,
      () => retired() > before,
    );
  }

  /** The requests that have ended, each with the port that it was passed to. Needs `isLogged`. */
  get requests() {
    const lines = readFileSync(`${this.file}.log`, 'utf8').split('\n').slice(0, -1);
    return lines.map((line) => {
      const [method, target, status, upstream] = line.split(' ');
      return { method, target, status: Number(status), port: Number(upstream.split(':')[1]) };
    });
  }

  private writeConfig(ports) {
    const { file, canReload } = this;
    // A folder of its own, since nginx gives it to another user.
    const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map(
      (kind) => `${kind}_temp_path ${this.scope.dir}/nginx;`,
    );
    const servers = ports.map((port) => `server 127.0.0.1:${port} max_fails=0;`).join(' ');
    writeFileSync(
      file,
      `daemon off; pid ${file}.pid; ${canReload ? 'error_log stderr notice;' : 'master_process off;'}
      events { worker_connections 4096; }
      http {
        log_format passed '$request_method $request_uri $status $upstream_addr';
        access_log ${this.isLogged ? `${file}.log passed` : 'off'}; ${NO_LIMIT} ${temporary.join(' ')}
        map $http_upgrade $connection_upgrade { default upgrade; '' ''; }
        # A second try would hide a failure.
        proxy_next_upstream off; grpc_next_upstream off;
        ${servers && `upstream next { ${this.balance} ${servers} keepalive 128; ${NO_LIMIT} }`}
        server { listen 127.0.0.1:${this.port} ${this.isHttp2 ? 'http2' : ''}; location / { ${this.location} } }
      }`,
    );
  }
}

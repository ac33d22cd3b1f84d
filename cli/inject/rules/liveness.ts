// The sidecar borrows the app's liveness probe, and waits for it as long as the kubelet does. So it gives up only on an app
// that is being killed anyway. A readiness probe would not do: it may hang on a database, and in every pod at once.
import { API_GROUP } from '../../../core/kube/names.js';
import { toCel, type Variables } from './cel.js';
import type { Container, Template } from './pod.js';

/** Both are empty if the app has no probe that the sidecar can use. */
interface BorrowedProbe {
  path: string;
  seconds: string;
}

const HEALTH_PATH_ANNOTATION = `${API_GROUP}/app-health-path`;
/** What `--app-liveness-path` takes, without the `$` that Kubernetes would expand in a variable. */
const USABLE_PATH = /^[!-#%-~]*$/;
const MAX_SECONDS = 86_400;
/** Kubernetes' own, which also stand for a 0. */
const DEFAULTS = { failureThreshold: 3, periodSeconds: 10, timeoutSeconds: 1 };

function livenessOf(
  { livenessProbe: probe, ports = [] }: Container,
  appPort: number,
): BorrowedProbe | undefined {
  if (probe?.httpGet?.port === undefined) return undefined;
  const { path = '', port, host, scheme } = probe.httpGet;
  const isAppPort =
    port === appPort || ports.some((each) => each.name === port && each.containerPort === appPort);
  const timing = (name: keyof typeof DEFAULTS): number => probe[name] || DEFAULTS[name];
  const seconds = timing('failureThreshold') * (timing('periodSeconds') + timing('timeoutSeconds'));
  if (!isAppPort || host || scheme === 'HTTPS' || !USABLE_PATH.test(path) || seconds > MAX_SECONDS)
    return undefined;
  return { path: path.startsWith('/') ? path : `/${path}`, seconds: `${seconds}` };
}

export function livenessFor({ metadata, spec }: Template, appPort: string): BorrowedProbe {
  const isWanted = appPort !== '' && metadata.annotations?.[HEALTH_PATH_ANNOTATION] === undefined;
  const usable = isWanted ? spec.containers.flatMap((each) => livenessOf(each, Number(appPort)) ?? []) : [];
  return usable[0] ?? { path: '', seconds: '' };
}

// The same for the admission policy. The API server has filled in the probe's defaults by then.

const get = 'each.livenessProbe.httpGet';
// As text, since a port is a number or a name.
const port = `string(dyn(${get}.port))`;
const appPort = 'string(int(variables.appPort))';
// In floating point, which cannot overflow.
const timing = (name: keyof typeof DEFAULTS): string => `double(dyn(each.livenessProbe.${name}))`;
const seconds = `${timing('failureThreshold')} * (${timing('periodSeconds')} + ${timing('timeoutSeconds')})`;
const isUsable = [
  'each.?livenessProbe.httpGet.hasValue()',
  `(${port} == ${appPort} || each.?ports.orValue([]).exists(declared, ` +
    `declared.?name.orValue("") == ${port} && string(dyn(declared.containerPort)) == ${appPort}))`,
  `${get}.?host.orValue("") == ""`,
  `${get}.scheme != "HTTPS"`,
  `${get}.path.matches(${toCel(USABLE_PATH.source)})`,
  `${seconds} <= ${MAX_SECONDS}.0`,
].join(' && ');

export const LIVENESS_VARIABLES: Variables = {
  liveness:
    `(variables.appPort == "" || "${HEALTH_PATH_ANNOTATION}" in variables.annotations ? [] : ` +
    `object.spec.containers.map(each, ${isUsable}, ` +
    `[(${get}.path.startsWith("/") ? "" : "/") + ${get}.path, string(int(${seconds}))]))[?0].orValue(["", ""])`,
};

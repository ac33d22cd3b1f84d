import { API_GROUP, PEER_AUDIENCE, SET_LABEL } from '../names.js';

export const SIDECAR_NAME = 'shardset';
export const APP_PORT_ANNOTATION = `${API_GROUP}/app-port`;
export const TLS_SECRET_ANNOTATION = `${API_GROUP}/peer-tls-secret`;
export const DEFAULT_RESOURCES = { requests: { cpu: '50m', memory: '96Mi' }, limits: { memory: '256Mi' } };
export const DEFAULT_HEAP_MIB = 96;

const PEER_PORT = 7071;
const TLS_DIR = `/var/run/secrets/${API_GROUP}-tls`;

/** The sidecar's flags that a pod sets by an annotation of the same name, under `shardset.dev/`. */
export const ANNOTATED_FLAGS = [
  'app-health-path',
  'proxy-only',
  'other-sets',
  'buffer-calls',
  'buffer-bytes',
  'buffer-seconds',
  'max-calls',
  'max-marks',
  'call-timeout-seconds',
  'log-level',
];

/** What varies. `shardset inject` gives values, and the admission policy gives expressions in their place. */
export interface InjectionValues {
  image: unknown;
  imagePullPolicy: unknown;
  resources: unknown;
  nodeOptions: unknown;
  /** Empty for an app with no port. */
  appPort: unknown;
  tlsSecret: unknown;
  ifTls: (withTls: unknown, without: unknown) => unknown;
}

export interface Injection {
  container: object;
  volumes: object[];
  /** Only for a pod that names a TLS Secret. */
  tlsVolume: object;
  preStop: object;
}

export function nodeOptionsFor(heapMiB: number | string): string {
  return `--max-old-space-size=${heapMiB} --max-semi-space-size=8`;
}

function fromField(flag: string, fieldPath: string): object {
  return {
    name: `SHARDSET_${flag.toUpperCase().replaceAll('-', '_')}`,
    valueFrom: { fieldRef: { apiVersion: 'v1', fieldPath } },
  };
}

/** The sidecar has an API token of its own, so it works in a pod that mounts none for its app. */
const API_ACCESS = [
  { serviceAccountToken: { path: 'token', expirationSeconds: 3607 } },
  { configMap: { name: 'kube-root-ca.crt', items: [{ key: 'ca.crt', path: 'ca.crt' }] } },
  {
    downwardAPI: {
      items: [{ path: 'namespace', fieldRef: { apiVersion: 'v1', fieldPath: 'metadata.namespace' } }],
    },
  },
];

/** The one definition of what a labelled pod gets. */
export function injectionFor({
  image,
  imagePullPolicy,
  resources,
  nodeOptions,
  appPort,
  tlsSecret,
  ifTls,
}: InjectionValues): Injection {
  const get = (path: string): object => ({
    httpGet: { path, port: PEER_PORT, scheme: ifTls('HTTPS', 'HTTP') },
  });
  const mounts = [
    { name: 'shardset-data', mountPath: '/var/lib/shardset' },
    { name: 'shardset-api', mountPath: '/var/run/secrets/kubernetes.io/serviceaccount', readOnly: true },
    { name: 'shardset-peer', mountPath: `/var/run/secrets/${API_GROUP}`, readOnly: true },
  ];
  const container = {
    name: SIDECAR_NAME,
    image,
    imagePullPolicy,
    args: ['sidecar'],
    restartPolicy: 'Always',
    ports: [{ name: 'shardset', containerPort: PEER_PORT }],
    env: [
      { name: 'NODE_OPTIONS', value: nodeOptions },
      { name: 'SHARDSET_APP_PORT', value: appPort },
      { name: 'SHARDSET_PEER_TLS_DIR', value: ifTls(TLS_DIR, '') },
      fromField('set', `metadata.labels['${SET_LABEL}']`),
      fromField('pod-name', 'metadata.name'),
      fromField('pod-uid', 'metadata.uid'),
      fromField('pod-ip', 'status.podIP'),
      ...ANNOTATED_FLAGS.map((flag) => fromField(flag, `metadata.annotations['${API_GROUP}/${flag}']`)),
    ],
    // The app starts once this passes, so it must not wait for the app.
    startupProbe: { ...get('/healthz'), periodSeconds: 1, timeoutSeconds: 3, failureThreshold: 120 },
    readinessProbe: { ...get('/readyz'), periodSeconds: 2, timeoutSeconds: 3, failureThreshold: 5 },
    livenessProbe: { ...get('/healthz'), periodSeconds: 10, timeoutSeconds: 5, failureThreshold: 6 },
    resources,
    securityContext: {
      runAsNonRoot: true,
      runAsUser: 1000,
      allowPrivilegeEscalation: false,
      readOnlyRootFilesystem: true,
      capabilities: { drop: ['ALL'] },
      seccompProfile: { type: 'RuntimeDefault' },
    },
    volumeMounts: ifTls([...mounts, { name: 'shardset-tls', mountPath: TLS_DIR, readOnly: true }], mounts),
  };
  const peerToken = {
    serviceAccountToken: { path: 'token', audience: PEER_AUDIENCE, expirationSeconds: 86_400 },
  };
  return {
    container,
    volumes: [
      { name: 'shardset-data', emptyDir: {} },
      { name: 'shardset-api', projected: { sources: API_ACCESS } },
      { name: 'shardset-peer', projected: { sources: [peerToken] } },
    ],
    tlsVolume: { name: 'shardset-tls', secret: { secretName: tlsSecret } },
    // An HTTP hook needs neither a shell nor curl in the app's image.
    preStop: get('/v1/prestop'),
  };
}

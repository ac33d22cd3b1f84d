// Creates a kind cluster with the chart, the counter, Prometheus and Grafana. Running it again updates them.
import { spawnSync } from 'node:child_process';
import { mkdirSync, readFileSync } from 'node:fs';
import { dirname, resolve } from 'node:path';

const CLUSTER = 'shardset';
const IMAGE = `shardset:${JSON.parse(readFileSync('package.json', 'utf8')).version}`;
// A file of its own, so that the user's kubeconfig and current context are never touched.
const KUBECONFIG = resolve('.kind/kubeconfig');
const TOOLS = { docker: ['info'], kind: ['version'], kubectl: ['version', '--client'], helm: ['version'] };

function fail(message) {
  console.error(`error: ${message}`);
  process.exit(1);
}

function run(line, { capture = false, input } = {}) {
  const [program, ...args] = line.split(' ');
  console.error(`$ ${line}`);
  const stdio = ['pipe', capture ? 'pipe' : 'inherit', 'inherit'];
  const env = { ...process.env, KUBECONFIG };
  const { status, stdout } = spawnSync(program, args, {
    stdio,
    input,
    env,
    encoding: 'utf8',
    timeout: 20 * 60_000,
  });
  if (status !== 0) fail(`that command failed`);
  return stdout;
}

for (const [tool, args] of Object.entries(TOOLS)) {
  if (spawnSync(tool, args, { stdio: 'ignore', timeout: 30_000 }).status === 0) continue;
  const cause =
    tool === 'docker' ? 'kind needs a running Docker engine, and none answers' : `${tool} is not installed`;
  fail(`${cause}. \`npm start\` runs a local cluster with Node alone.`);
}

run('node scripts/setup.js');
mkdirSync(dirname(KUBECONFIG), { recursive: true });
const exists = run('kind get clusters', { capture: true }).split('\n').includes(CLUSTER);
run(
  exists
    ? `kind export kubeconfig --name ${CLUSTER}`
    : `kind create cluster --name ${CLUSTER} --config kind/cluster.yaml --wait 2m`,
);
run(`docker build --tag ${IMAGE} .`);
run(`kind load docker-image ${IMAGE} --name ${CLUSTER}`);
const values = '--set dashboard.enabled=true --set sidecar.serviceAccounts={default/default}';
run(`helm upgrade --install shardset ./helm --namespace shardset --create-namespace --wait ${values}`);
run('kubectl apply -f kind/monitoring.yaml');
// Injected here, because kind's Kubernetes may be too old for the admission policy.
run('kubectl apply -f -', {
  input: run('node dist/cli/main.js inject -f examples/counter/deployment.yaml', { capture: true }),
});
// The tag stays the same, so running pods need a restart to get the new image.
if (exists) run('kubectl rollout restart deployment/shardset-operator --namespace shardset');
if (exists) run('kubectl rollout restart deployment/counter');
run('kubectl rollout status deployment/counter --timeout=5m');
run('kubectl apply -f examples/counter/shardset.yaml');
run('kubectl wait --for=condition=Ready shardset/counter --timeout=2m');
run(
  'kubectl wait --for=condition=Available deployment/prometheus deployment/grafana --namespace shardset --timeout=10m',
);

console.log(`
Grafana:  http://localhost:3000/d/shardset
kubectl:  export KUBECONFIG='${KUBECONFIG}'
Remove:   kind delete cluster --name ${CLUSTER}`);

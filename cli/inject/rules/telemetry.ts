// A pod gives its sidecar OpenTelemetry's variables in a Secret, since one of them may hold a collector's credentials.
import { API_GROUP, OTEL_SECRET_VARIABLE } from '../../../core/kube/names.js';
import { addPatch, Expression, patchesIf } from './cel.js';
import type { Container } from './pod.js';
import { nameOfSecret, namesSecret, secretNameIn, secretNameProblem } from './volumes.js';

const OTEL_SECRET = { annotation: `${API_GROUP}/otel-secret` };

/** Without the Secret the pod starts all the same, with tracing off. */
const sourceOf = (name: unknown): object => ({ secretRef: { name, optional: true } });

/** The sidecar with the Secret that the annotation now names, and without any that it named before. */
export function withTelemetry(sidecar: Container, annotations: Record<string, string>): Container {
  const { env = [], envFrom = [], ...rest } = sidecar;
  const name = secretNameIn(annotations, OTEL_SECRET);
  const earlier = env.find((each) => each.name === OTEL_SECRET_VARIABLE);
  const sources = envFrom.filter(({ secretRef }) => !earlier || secretRef?.name !== earlier.value);
  if (name) sources.push(sourceOf(name));
  return {
    ...rest,
    env: [
      ...env.filter((each) => each !== earlier),
      ...(name ? [{ name: OTEL_SECRET_VARIABLE, value: name }] : []),
    ],
    ...(sources.length > 0 && { envFrom: sources }),
  };
}

// The same for the admission policy.

export const TELEMETRY_PROBLEM = secretNameProblem(OTEL_SECRET);

export function telemetryPatches(sidecarPath: string): string {
  const name = new Expression(nameOfSecret(OTEL_SECRET));
  return patchesIf(
    namesSecret(OTEL_SECRET),
    addPatch(`${sidecarPath} + "/env/-"`, { name: OTEL_SECRET_VARIABLE, value: name }),
    addPatch(`${sidecarPath} + "/envFrom"`, [sourceOf(name)]),
  );
}

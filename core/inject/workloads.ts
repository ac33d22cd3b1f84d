import { Type, type Static } from '@sinclair/typebox';
import { SET_LABEL, SET_NAME } from '../names.js';
import { FormatError } from '../errors.js';
import { validated } from '../validate.js';
import {
  APP_PORT_ANNOTATION,
  injectionFor,
  SIDECAR_NAME,
  TLS_SECRET_ANNOTATION,
  type InjectionValues,
} from './sidecar.js';

export type Path = (string | number)[];

/** `append` creates the list if there is none. */
export interface Edit {
  op: 'append' | 'set';
  path: Path;
  value: object;
}

export type ImageValues = Pick<InjectionValues, 'image' | 'imagePullPolicy' | 'resources' | 'nodeOptions'>;

const Strings = Type.Optional(
  Type.Record(Type.String(), Type.String({ errorMessage: 'expected a string; put it in quotes' })),
);
const Container = Type.Object({
  name: Type.String(),
  ports: Type.Optional(Type.Array(Type.Object({ containerPort: Type.Integer() }))),
  lifecycle: Type.Optional(Type.Object({ preStop: Type.Optional(Type.Unknown()) })),
});
const Template = Type.Object({
  metadata: Type.Object({ labels: Strings, annotations: Strings }),
  spec: Type.Object({
    containers: Type.Array(Container, { minItems: 1 }),
    initContainers: Type.Optional(Type.Array(Container)),
    volumes: Type.Optional(Type.Array(Type.Unknown())),
  }),
});

function at(object: unknown, path: Path): unknown {
  return path.reduce(
    (parent, name) => (parent as Record<string, unknown> | null | undefined)?.[name],
    object,
  );
}

/** Kubernetes reads a field that was left empty as absent. */
function withoutNulls(value: unknown): unknown {
  return JSON.parse(JSON.stringify(value), (_name, field: unknown) => field ?? undefined);
}

function labelledTemplate(object: unknown): Path | undefined {
  const paths =
    at(object, ['kind']) === 'Pod'
      ? [[]]
      : [
          ['spec', 'template'],
          ['spec', 'jobTemplate', 'spec', 'template'],
        ];
  return paths.find((path) => at(object, [...path, 'metadata', 'labels', SET_LABEL]) !== undefined);
}

function editsFor({ metadata, spec }: Static<typeof Template>, values: ImageValues): Edit[] {
  const { [APP_PORT_ANNOTATION]: annotatedPort, [TLS_SECRET_ANNOTATION]: tlsSecret } =
    metadata.annotations ?? {};
  const { container, volumes, tlsVolume, preStop } = injectionFor({
    ...values,
    appPort: annotatedPort ?? `${spec.containers[0]?.ports?.[0]?.containerPort ?? ''}`,
    tlsSecret,
    ifTls: (withTls, without) => (tlsSecret ? withTls : without),
  });
  return [
    { op: 'append', path: ['spec', 'initContainers'], value: container },
    ...[...volumes, ...(tlsSecret ? [tlsVolume] : [])].map((value): Edit => ({
      op: 'append',
      path: ['spec', 'volumes'],
      value,
    })),
    ...spec.containers.flatMap(({ lifecycle }, index): Edit[] => {
      const path = ['spec', 'containers', index, 'lifecycle'];
      if (lifecycle?.preStop !== undefined) return [];
      return [
        lifecycle
          ? { op: 'set', path: [...path, 'preStop'], value: preStop }
          : { op: 'set', path, value: { preStop } },
      ];
    }),
  ];
}

/** What the admission policy would do to an object's pods. Returns nothing unless they have the label. */
export function injectInto(
  object: unknown,
  values: ImageValues,
): { edits: Edit[]; warnings: string[] } | undefined {
  const root = labelledTemplate(object);
  if (!root) return undefined;
  const subject = `${String(at(object, ['kind']))} ${String(at(object, ['metadata', 'name']))}`;
  const template = validated(
    Template,
    withoutNulls(at(object, root)),
    `${subject}: ${root.join('.') || 'pod'}`,
  );
  const { metadata, spec } = template;
  if (!SET_NAME.test(metadata.labels?.[SET_LABEL] ?? ''))
    throw new FormatError(`${subject}: ${SET_LABEL} must name a ShardSet`);
  if ([...spec.containers, ...(spec.initContainers ?? [])].some(({ name }) => name === SIDECAR_NAME)) {
    return {
      edits: [],
      warnings: [`${subject} already has a container named ${SIDECAR_NAME}, and is left as it is`],
    };
  }
  return {
    edits: editsFor(template, values).map((edit) => ({ ...edit, path: [...root, ...edit.path] })),
    warnings: spec.containers
      .filter(({ lifecycle }) => lifecycle?.preStop !== undefined)
      .map(
        ({ name }) =>
          `${subject}: container ${name} keeps its own preStop hook, which should wait for POST 127.0.0.1:7070/v1/drain`,
      ),
  };
}

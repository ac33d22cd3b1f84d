import type { TSchema } from '@sinclair/typebox';
import { API_GROUP, API_VERSION } from '../names.js';
import { rules } from './schema-parts.js';
import { Spec } from './spec.js';
import { Status } from './status.js';

type JsonSchema = Record<string, unknown>;

export const PRINTER_COLUMNS = [
  { name: 'Shards', type: 'integer', jsonPath: '.spec.shards' },
  { name: 'Assigned', type: 'integer', jsonPath: '.status.counts.assigned' },
  { name: 'Members', type: 'integer', jsonPath: '.status.counts.members' },
  { name: 'Moving', type: 'integer', jsonPath: '.status.counts.moving' },
  { name: 'Ready', type: 'string', jsonPath: '.status.conditions[?(@.type=="Ready")].status' },
  { name: 'Reason', type: 'string', jsonPath: '.status.conditions[?(@.type=="Ready")].reason' },
  { name: 'Age', type: 'date', jsonPath: '.metadata.creationTimestamp' },
] as const;

/** Rewrites a TypeBox schema in the subset of OpenAPI that Kubernetes calls structural. */
function structural(schema: TSchema): JsonSchema {
  const { anyOf, properties, patternProperties, items, required } = schema as {
    anyOf?: TSchema[];
    properties?: Record<string, TSchema>;
    patternProperties?: Record<string, TSchema>;
    items?: TSchema;
    required?: string[];
  };
  const rewritten = ['anyOf', 'patternProperties', 'required', 'errorMessage'];
  const result: JsonSchema = Object.fromEntries(
    Object.entries(schema).filter(([keyword]) => !rewritten.includes(keyword)),
  );
  if (anyOf && !schema['x-kubernetes-int-or-string']) {
    result.type = 'string';
    result.enum = anyOf.map((choice) => choice.const as string);
  }
  if (items) result.items = structural(items);
  for (const values of Object.values(patternProperties ?? {}))
    result.additionalProperties = structural(values);
  if (properties) {
    result.properties = Object.fromEntries(
      Object.entries(properties).map(([name, property]) => [name, structural(property)]),
    );
    const mustBeGiven = (required ?? []).filter((name) => properties[name]?.default === undefined);
    if (mustBeGiven.length > 0) result.required = mustBeGiven;
  }
  return result;
}

export function shardSetCrd(): JsonSchema {
  return {
    apiVersion: 'apiextensions.k8s.io/v1',
    kind: 'CustomResourceDefinition',
    metadata: { name: `shardsets.${API_GROUP}` },
    spec: {
      group: API_GROUP,
      scope: 'Namespaced',
      names: { kind: 'ShardSet', listKind: 'ShardSetList', plural: 'shardsets', singular: 'shardset' },
      versions: [
        {
          name: API_VERSION,
          served: true,
          storage: true,
          subresources: { status: {} },
          additionalPrinterColumns: PRINTER_COLUMNS,
          schema: {
            openAPIV3Schema: {
              type: 'object',
              description: 'A ShardSet gives every key of an application exactly one owning pod.',
              required: ['spec'],
              properties: {
                apiVersion: { type: 'string' },
                kind: { type: 'string' },
                metadata: { type: 'object' },
                spec: structural(Spec),
                status: structural(Status),
              },
              ...rules({
                rule: 'size(self.metadata.name) <= 63',
                message: 'the name must be at most 63 characters, because it is used as a label value',
              }),
            },
          },
        },
      ],
    },
  };
}

import { groupPath, type Resource } from '../../kube/resources.js';

const VERBS = ['create', 'delete', 'get', 'list', 'patch', 'update', 'watch'];

/** The documents, by path, from which kubectl learns what the server has. */
export function discoveryDocuments(resources: readonly Resource[]): Map<string, object> {
  const groupVersions = [...new Set(resources.map(({ apiVersion }) => apiVersion))];
  const groups = groupVersions
    .filter((groupVersion) => groupVersion !== 'v1')
    .map((groupVersion) => {
      const [name, version] = groupVersion.split('/');
      return { name, versions: [{ groupVersion, version }], preferredVersion: { groupVersion, version } };
    });
  const resourceLists = groupVersions.map((groupVersion): [string, object] => [
    groupPath(groupVersion),
    {
      kind: 'APIResourceList',
      groupVersion,
      resources: resources
        .filter(({ apiVersion }) => apiVersion === groupVersion)
        .map(({ kind, plural, isClusterScoped }) => ({
          name: plural,
          singularName: kind.toLowerCase(),
          kind,
          namespaced: !isClusterScoped,
          verbs: VERBS,
        })),
    },
  ]);
  return new Map([
    ['/api', { kind: 'APIVersions', versions: ['v1'] }],
    ['/apis', { kind: 'APIGroupList', apiVersion: 'v1', groups }],
    ...resourceLists,
  ]);
}

/** The sidecar's volumes: which Secrets a pod's annotations name, and whether the volumes' names are free. */
import { FormatError } from '../../../core/errors.js';
import { DNS_SUBDOMAIN } from '../../../core/kube/names.js';
import { addPatch, celText, Expression, patchesIf, toCel } from './cel.js';
import { MOUNTED_SECRETS, SIDECAR_VOLUMES, type MountedSecret } from './sidecar.js';

type NamedSecret = Pick<MountedSecret, 'annotation'>;

const badSecretName = ({ annotation }: NamedSecret, text: string): string =>
  `the annotation ${annotation} is "${text}", but must be the name of a Secret in the pod's namespace, or empty`;
export const takenVolume = (name: string): string =>
  `the sidecar needs the volume name ${name}, which the pod has taken`;

export const mountOfSecret = ({
  volume,
  dir,
}: MountedSecret): { name: string } & Record<string, unknown> => ({
  name: volume,
  mountPath: dir,
  readOnly: true,
});
export const volumeOfSecret = (
  { volume }: MountedSecret,
  secretName: unknown,
): { name: string; secret: object } => ({ name: volume, secret: { secretName } });

/** The API server takes any text as a volume's Secret, and the pod would then wait for it for ever. */
export function secretNameIn(annotations: Record<string, string>, secret: NamedSecret): string | undefined {
  const text = annotations[secret.annotation];
  if (text && !DNS_SUBDOMAIN.test(text)) throw new FormatError(badSecretName(secret, text));
  return text || undefined;
}

export function namedSecrets(annotations: Record<string, string>): MountedSecret[] {
  return MOUNTED_SECRETS.filter((secret) => secretNameIn(annotations, secret) !== undefined);
}

// The same for the admission policy.

export const nameOfSecret = ({ annotation }: NamedSecret): string =>
  `variables.annotations[?"${annotation}"].orValue("")`;
const isTaken = (name: string): string =>
  `object.spec.?volumes.orValue([]).exists(each, each.name == "${name}")`;

export const namesSecret = (secret: NamedSecret): string => `${nameOfSecret(secret)} != ""`;

export const secretNameProblem = (secret: NamedSecret): [condition: string, text: string] => [
  `${namesSecret(secret)} && !${nameOfSecret(secret)}.matches(${toCel(DNS_SUBDOMAIN.source)})`,
  celText((text) => badSecretName(secret, text), nameOfSecret(secret)),
];

export const VOLUME_PROBLEMS = [
  ...MOUNTED_SECRETS.map(secretNameProblem),
  ...SIDECAR_VOLUMES.map(({ name }) => [isTaken(name), toCel(takenVolume(name))] as const),
  ...MOUNTED_SECRETS.map(
    (secret) =>
      [`${namesSecret(secret)} && ${isTaken(secret.volume)}`, toCel(takenVolume(secret.volume))] as const,
  ),
];

export function volumePatches(sidecarPath: string): string[] {
  const addVolume = (volume: object): string => addPatch('"/spec/volumes/-"', volume);
  return [
    `[${SIDECAR_VOLUMES.map(addVolume).join(', ')}]`,
    ...MOUNTED_SECRETS.map((secret) =>
      patchesIf(
        namesSecret(secret),
        addVolume(volumeOfSecret(secret, new Expression(nameOfSecret(secret)))),
        addPatch(`${sidecarPath} + "/volumeMounts/-"`, mountOfSecret(secret)),
      ),
    ),
  ];
}

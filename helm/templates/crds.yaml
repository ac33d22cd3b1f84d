{{- if .Values.crds.install }}
{{- /* Not in crds/, which Helm never upgrades. Deleting a CRD would delete every ShardSet with it. */}}
{{- $crd := .Files.Get "files/shardsets.json" | fromJson }}
{{- $_ := set $crd.metadata "annotations" (dict "helm.sh/resource-policy" "keep") }}
{{ toYaml $crd }}
{{- end }}

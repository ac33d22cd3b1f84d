{{- if include "shardset.injects" . }}
{{- $name := printf "%s-injection" (include "shardset.name" .) }}
{{- /* As strings, the quantities are a CEL map of one type. */}}
{{- $resources := dict }}
{{- range $kind, $quantities := .Values.sidecar.resources }}
{{- $strings := dict }}
{{- range $resource, $quantity := $quantities }}{{ $_ := set $strings $resource (toString $quantity) }}{{ end }}
{{- $_ := set $resources $kind $strings }}
{{- end }}
{{- $marked := .Files.Get "files/injection.json" | fromJson }}
{{- $patch := (first $marked.mutations).jsonPatch }}
{{- $_ := set $patch "expression" ($patch.expression
  | replace "@IMAGE@" (include "shardset.image" .)
  | replace "@PULL_POLICY@" .Values.image.pullPolicy
  | replace "@HEAP_MIB@" (toString .Values.sidecar.heapMiB)
  | replace "@RESOURCES@" (toJson $resources)) }}
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingAdmissionPolicy
metadata:
  name: {{ $name }}
  labels: {{- include "shardset.labels" . | nindent 4 }}
spec:
  failurePolicy: Fail
  reinvocationPolicy: Never
  matchConstraints:
    namespaceSelector: {{ include "shardset.namespaceSelector" . }}
    objectSelector: { {{ include "shardset.sidecarSelector" . }} }
    resourceRules:
      - { apiGroups: [""], apiVersions: [v1], operations: [CREATE], resources: [pods] }
  {{- toYaml $marked | nindent 2 }}
---
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingAdmissionPolicyBinding
metadata:
  name: {{ $name }}
  labels: {{- include "shardset.labels" . | nindent 4 }}
spec:
  policyName: {{ $name }}
{{- end }}

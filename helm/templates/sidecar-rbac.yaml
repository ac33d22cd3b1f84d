{{- $name := printf "%s-sidecar" (include "shardset.name" .) }}
{{- $byNamespace := dict }}
{{- range .Values.sidecar.serviceAccounts }}
{{- $_ := set $byNamespace (dir .) (append (get $byNamespace (dir .) | default list) .) }}
{{- end }}
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $name }}
  labels: {{- include "shardset.labels" . | nindent 4 }}
rules:
  - { apiGroups: [shardset.dev], resources: [shardsets], verbs: [get, list, watch] }
  - { apiGroups: [shardset.dev], resources: [shardsets/route], verbs: [create] }
  - { apiGroups: [shardset.dev], resources: [shardruns], verbs: [get, list, update] }
  - { apiGroups: [shardset.dev], resources: [shardruns/status], verbs: [update] }
  - { apiGroups: [shardset.dev], resources: [shardranges], verbs: [get, list, update] }
  - { apiGroups: [""], resources: [pods], verbs: [get] }
  - { apiGroups: [coordination.k8s.io], resources: [leases], verbs: [get, create, update] }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $name }}-reviews
  labels: {{- include "shardset.labels" . | nindent 4 }}
rules:
  - { apiGroups: [authentication.k8s.io], resources: [tokenreviews], verbs: [create] }
  - { apiGroups: [authorization.k8s.io], resources: [subjectaccessreviews], verbs: [create] }
{{- range $namespace, $accounts := $byNamespace }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: {{ $name }}
  namespace: {{ $namespace | quote }}
  labels: {{- include "shardset.labels" $ | nindent 4 }}
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: {{ $name }} }
subjects:
  {{- range $accounts }}
  - {{ include "shardset.subject" . }}
  {{- end }}
{{- end }}
{{- with .Values.sidecar.serviceAccounts }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: {{ $name }}-reviews
  labels: {{- include "shardset.labels" $ | nindent 4 }}
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: {{ $name }}-reviews }
subjects:
  {{- range . }}
  - {{ include "shardset.subject" . }}
  {{- end }}
{{- end }}

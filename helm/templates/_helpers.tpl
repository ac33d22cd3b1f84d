{{- define "shardset.name" -}}
{{- ternary .Release.Name (printf "%s-shardset" .Release.Name) (contains "shardset" .Release.Name) | trunc 50 | trimSuffix "-" -}}
{{- end -}}

{{- define "shardset.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end -}}

{{- define "shardset.operatorLabels" -}}
app.kubernetes.io/name: shardset-operator
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{- define "shardset.labels" -}}
app.kubernetes.io/part-of: shardset
app.kubernetes.io/instance: {{ .Release.Name | quote }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
{{- end -}}

{{- define "shardset.sidecarSelector" -}}
matchExpressions: [{ key: shardset.dev/set, operator: Exists }]
{{- end -}}

{{- define "shardset.namespaceSelector" -}}
{{- if .Values.namespaces -}}
{ matchExpressions: [{ key: kubernetes.io/metadata.name, operator: In, values: {{ toJson .Values.namespaces }} }] }
{{- else -}}
{}
{{- end -}}
{{- end -}}

{{- define "shardset.injects" -}}
{{- $enabled := toString .Values.injection.enabled -}}
{{- if or (eq $enabled "true") (and (eq $enabled "auto") (semverCompare ">=1.36.0-0" .Capabilities.KubeVersion.Version)) }}true{{ end -}}
{{- end -}}

{{/* An RBAC subject for NAMESPACE/NAME. */}}
{{- define "shardset.subject" -}}
{{- if eq (base .) "*" -}}
{ kind: Group, apiGroup: rbac.authorization.k8s.io, name: {{ printf "system:serviceaccounts:%s" (dir .) | quote }} }
{{- else -}}
{ kind: ServiceAccount, namespace: {{ dir . | quote }}, name: {{ base . | quote }} }
{{- end -}}
{{- end -}}

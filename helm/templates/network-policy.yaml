{{- if .Values.networkPolicy.enabled }}
{{- $name := include "shardset.name" . }}
{{- $scrapers := .Values.networkPolicy.metricsFrom }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ $name }}-operator
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "shardset.labels" . | nindent 4 }}
spec:
  podSelector:
    matchLabels: {{- include "shardset.operatorLabels" . | nindent 6 }}
  policyTypes: [Ingress]
  {{- with $scrapers }}
  ingress:
    - { ports: [{ port: 7072 }], from: {{ toJson . }} }
  {{- end }}
{{- range .Values.networkPolicy.sidecarNamespaces }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ $name }}-sidecars
  namespace: {{ . | quote }}
  labels: {{- include "shardset.labels" $ | nindent 4 }}
spec:
  podSelector: { {{ include "shardset.sidecarSelector" $ }} }
  policyTypes: [Ingress]
  ingress:
    - ports: [{ port: 7071 }]
      from:
        - namespaceSelector: {{ include "shardset.namespaceSelector" $ }}
          podSelector: { {{ include "shardset.sidecarSelector" $ }} }
        {{- range $scrapers }}
        - {{ toJson . }}
        {{- end }}
{{- end }}
{{- end }}

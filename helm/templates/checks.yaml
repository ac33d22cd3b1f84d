{{- /* Mistakes that values.schema.json cannot explain. This file renders no object. */}}
{{- if eq (toString .Values.enabled) "false" }}
{{- fail (printf "enabled=false works only through a parent chart. Give its dependency \"condition: %s.enabled\"" .Chart.Name) }}
{{- end }}
{{- range $value, $labels := dict "commonLabels" .Values.commonLabels "operator.podLabels" .Values.operator.podLabels }}
{{- if hasKey ($labels | default dict) "shardset.dev/set" }}
{{- fail (printf "%s must not set shardset.dev/set, which would put a sidecar in the operator's pods" $value) }}
{{- end }}
{{- end }}
{{- range $label, $_ := include "shardset.operatorLabels" . | fromYaml }}
{{- if hasKey ($.Values.operator.podLabels | default dict) $label }}
{{- fail (printf "operator.podLabels must not set %s, by which the operator's pods are selected" $label) }}
{{- end }}
{{- end }}
{{- $egress := .Values.networkPolicy.egress | default dict }}
{{- if and (or $egress.operator $egress.sidecarNamespaces) (not .Values.networkPolicy.enabled) }}
{{- fail "networkPolicy.egress needs networkPolicy.enabled=true" }}
{{- end }}
{{- if and .Values.networkPolicy.ingressFrom (not (and .Values.networkPolicy.enabled .Values.networkPolicy.sidecarNamespaces)) }}
{{- fail "networkPolicy.ingressFrom needs networkPolicy.enabled=true, and the namespaces in networkPolicy.sidecarNamespaces" }}
{{- end }}

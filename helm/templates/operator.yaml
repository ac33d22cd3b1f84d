{{- $name := printf "%s-operator" (include "shardset.name" .) }}
{{- $operator := .Values.operator }}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "shardset.labels" . | nindent 4 }}
spec:
  replicas: {{ $operator.replicas }}
  selector:
    matchLabels: {{- include "shardset.operatorLabels" . | nindent 6 }}
  template:
    metadata:
      labels: {{- include "shardset.operatorLabels" . | nindent 8 }}
      {{- /* Modules are loaded at the start, so a change to them must restart the pods. */}}
      {{- $digest := dict "shardset.dev/strategies" (toJson $operator.strategies | sha256sum) }}
      annotations: {{ merge $digest $operator.podAnnotations | toJson }}
    spec:
      serviceAccountName: {{ $name }}
      enableServiceLinks: false
      imagePullSecrets: {{ toJson .Values.image.pullSecrets }}
      nodeSelector: {{ toJson $operator.nodeSelector }}
      tolerations: {{ toJson $operator.tolerations }}
      priorityClassName: {{ $operator.priorityClassName | quote }}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- include "shardset.operatorLabels" . | nindent 14 }}
      securityContext:
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: operator
          image: {{ include "shardset.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            - operator
            - --leader-namespace={{ .Release.Namespace }}
            - --leader-lease={{ $name }}
            - --log-level={{ $operator.logLevel }}
            - --max-ranges-per-namespace={{ int $operator.maxRangesPerNamespace }}
            {{- with .Values.namespaces }}
            - --namespace={{ join "," . }}
            {{- end }}
            {{- if $operator.strategies }}
            - --strategy-dir=/etc/shardset/strategies
            {{- end }}
          env:
            - { name: NODE_OPTIONS, value: "--max-old-space-size={{ $operator.heapMiB }} --max-semi-space-size=16" }
            - { name: SHARDSET_HOST, valueFrom: { fieldRef: { fieldPath: status.podIP } } }
          ports:
            - { name: metrics, containerPort: 7072 }
          readinessProbe: { httpGet: { path: /readyz, port: metrics }, periodSeconds: 2, timeoutSeconds: 3 }
          livenessProbe: { httpGet: { path: /healthz, port: metrics }, timeoutSeconds: 5, failureThreshold: 6 }
          resources: {{ toJson $operator.resources }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
{{- with $operator.strategies }}
          volumeMounts:
            - { name: strategies, mountPath: /etc/shardset/strategies, readOnly: true }
      volumes:
        - { name: strategies, configMap: { name: {{ $name }}-strategies } }
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}-strategies
  namespace: {{ $.Release.Namespace | quote }}
  labels: {{- include "shardset.labels" $ | nindent 4 }}
data:
  {{- range $module, $source := . }}
  {{ $module }}.mjs: {{ toJson $source }}
  {{- end }}
{{- end }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "shardset.labels" . | nindent 4 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- include "shardset.operatorLabels" . | nindent 6 }}

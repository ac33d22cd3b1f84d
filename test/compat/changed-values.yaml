# Another value than the default for each of the released values. The API server accepts all but the monitors.
enabled: false
nameOverride: some-name
fullnameOverride: some-full-name
namespaceOverride: some-namespace
commonLabels: { some-common-label: everywhere }
image:
  repository: registry.example/mirror
  tag: some-tag
  pullPolicy: Never
  pullSecrets: [{ name: some-secret }]
namespaces: [shop]
crds:
  install: false
rbac:
  aggregate: false
operator:
  replicas: 17
  logLevel: debug
  heapMiB: 777
  resources:
    requests: { cpu: 111m, memory: 222Mi }
    limits: { memory: 999Mi }
  env: [{ name: SOME_VARIABLE, value: some-value }]
  podLabels: { some-pod-label: labelled }
  podSecurityContext: { fsGroup: 4567 }
  securityContext: { runAsUser: 5678 }
  affinity:
    nodeAffinity:
      requiredDuringSchedulingIgnoredDuringExecution:
        nodeSelectorTerms: [{ matchExpressions: [{ key: some-pool, operator: Exists }] }]
  topologySpreadConstraints: [{ maxSkew: 23, topologyKey: some-zone, whenUnsatisfiable: DoNotSchedule }]
  podAnnotations: { some-annotation: annotated }
  nodeSelector: { some-node-label: selected }
  tolerations: [{ key: some-taint, operator: Exists }]
  priorityClassName: some-priority
  readNodes: true
  maxRangesPerNamespace: 4321
  strategies: { some-strategy: 'export default () => [];' }
sidecar:
  serviceAccounts: [shop/carts]
  heapMiB: 123
  resources:
    requests: { cpu: 55m, memory: 111Mi }
    limits: { memory: 333Mi }
  securityContext: { runAsUser: 6789 }
injection:
  enabled: false
leasePolicy:
  enabled: false
podMonitor:
  enabled: true
  interval: 45s
  labels: { some-monitor-label: monitored }
prometheusRule:
  enabled: true
  labels: { some-rule-label: ruled }
  runbookUrl: https://runbooks.example/shardset
dashboard:
  enabled: true
  labels: { grafana_dashboard: some-dashboard }
networkPolicy:
  enabled: true
  metricsFrom: [{ podSelector: { matchLabels: { app: some-scraper } } }]
  sidecarNamespaces: [shop]
  extraPeerPorts: [7171]
  ingressFrom: [{ podSelector: { matchLabels: { app: some-gateway } } }]
  ingressPorts: [7173]
  egress:
    operator: true
    sidecarNamespaces: [shop]
    apiServer: { ports: [8443], to: [{ ipBlock: { cidr: 192.0.2.1/32 } }] }
    dns: { ports: [1053], to: [{ ipBlock: { cidr: 192.0.2.2/32 } }] }
flowSchema:
  enabled: true
  concurrencyShares: 987

# A Prometheus and a Grafana for the local cluster alone: they keep nothing, and Grafana asks for no login.
apiVersion: v1
kind: ServiceAccount
metadata: { name: prometheus, namespace: shardset }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: { name: shardset-prometheus }
rules:
  - { apiGroups: [''], resources: [pods], verbs: [list, watch] }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: { name: shardset-prometheus }
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: shardset-prometheus }
subjects: [{ kind: ServiceAccount, name: prometheus, namespace: shardset }]
---
apiVersion: v1
kind: ConfigMap
metadata: { name: monitoring, namespace: shardset }
data:
  prometheus.yaml: |
    global: { scrape_interval: 5s }
    scrape_configs:
      - job_name: shardset
        honor_labels: true
        kubernetes_sd_configs: [{ role: pod }]
        relabel_configs:
          - source_labels: [__meta_kubernetes_pod_container_name, __meta_kubernetes_pod_container_port_name]
            regex: operator;metrics|shardset;shardset
            action: keep
          - { source_labels: [__meta_kubernetes_pod_name], target_label: instance }
  datasource.yaml: |
    apiVersion: 1
    datasources:
      - name: Prometheus
        type: prometheus
        access: proxy
        url: http://prometheus:9090
        isDefault: true
        jsonData: { timeInterval: 5s }
  dashboards.yaml: |
    apiVersion: 1
    providers:
      - { name: shardset, type: file, options: { path: /dashboards } }
---
apiVersion: apps/v1
kind: Deployment
metadata: { name: prometheus, namespace: shardset }
spec:
  selector: { matchLabels: { app: prometheus } }
  template:
    metadata: { labels: { app: prometheus } }
    spec:
      serviceAccountName: prometheus
      containers:
        - name: prometheus
          image: prom/prometheus:v3.5.0
          args: [--config.file=/config/prometheus.yaml, --storage.tsdb.path=/prometheus]
          readinessProbe: { httpGet: { path: /-/ready, port: 9090 } }
          volumeMounts: [{ name: config, mountPath: /config }]
      volumes: [{ name: config, configMap: { name: monitoring } }]
---
apiVersion: v1
kind: Service
metadata: { name: prometheus, namespace: shardset }
spec:
  selector: { app: prometheus }
  ports: [{ port: 9090 }]
---
apiVersion: apps/v1
kind: Deployment
metadata: { name: grafana, namespace: shardset }
spec:
  selector: { matchLabels: { app: grafana } }
  template:
    metadata: { labels: { app: grafana } }
    spec:
      containers:
        - name: grafana
          image: grafana/grafana:12.1.0
          env:
            - { name: GF_AUTH_ANONYMOUS_ENABLED, value: 'true' }
          readinessProbe: { httpGet: { path: /api/health, port: 3000 } }
          volumeMounts:
            - {
                name: config,
                mountPath: /etc/grafana/provisioning/datasources/shardset.yaml,
                subPath: datasource.yaml,
              }
            - {
                name: config,
                mountPath: /etc/grafana/provisioning/dashboards/shardset.yaml,
                subPath: dashboards.yaml,
              }
            - { name: dashboard, mountPath: /dashboards }
      volumes:
        - { name: config, configMap: { name: monitoring } }
        - { name: dashboard, configMap: { name: shardset-dashboard } }
---
apiVersion: v1
kind: Service
metadata: { name: grafana, namespace: shardset }
spec:
  type: NodePort
  selector: { app: grafana }
  ports: [{ port: 3000, nodePort: 30300 }]

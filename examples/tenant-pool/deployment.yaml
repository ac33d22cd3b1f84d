apiVersion: apps/v1
kind: Deployment
metadata:
  name: tenant-pool
spec:
  replicas: 3
  selector:
    matchLabels: { app: tenant-pool, tenant: any }
  template:
    metadata:
      labels:
        app: tenant-pool
        tenant: any
        shardset.dev/set: tenant-pool # adds the sidecar
    spec:
      securityContext:
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: app
          image: shardset:0.1.0
          command: [node, dist/examples/tenant-pool/main.js]
          ports:
            - containerPort: 8080
          envFrom:
            - secretRef: { name: tenant-pool } # DATABASE_URL
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: tenant-pool-acme
spec:
  replicas: 1
  selector:
    matchLabels: { app: tenant-pool, tenant: acme }
  template:
    metadata:
      labels:
        app: tenant-pool
        tenant: acme
        shardset.dev/set: tenant-pool # adds the sidecar
    spec:
      securityContext:
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: app
          image: shardset:0.1.0
          command: [node, dist/examples/tenant-pool/main.js]
          ports:
            - containerPort: 8080
          envFrom:
            - secretRef: { name: tenant-pool } # DATABASE_URL
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }

# Made from deploy/helm by scripts/manifests. The chart's values.yaml gives the reasons.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: leasehold
  labels:
    app.kubernetes.io/name: leasehold
spec:
  maxUnavailable: 1
  # No server is ready while the database is down, and that must not block a node's drain.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: leasehold
---
apiVersion: v1
kind: Service
metadata:
  name: leasehold
  labels:
    app.kubernetes.io/name: leasehold
spec:
  type: ClusterIP
  ipFamilyPolicy: PreferDualStack
  selector:
    app.kubernetes.io/name: leasehold
  ports:
    - name: api
      port: 7420
      targetPort: api
---
# For clients. Its name gives every ready server's address, so a namespace's callers can agree on one.
apiVersion: v1
kind: Service
metadata:
  name: leasehold-headless
  labels:
    app.kubernetes.io/name: leasehold
spec:
  clusterIP: None
  ipFamilyPolicy: PreferDualStack
  selector:
    app.kubernetes.io/name: leasehold
  ports:
    - name: api
      port: 7420
      targetPort: api
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: leasehold
  labels:
    app.kubernetes.io/name: leasehold
spec:
  replicas: 3
  strategy:
    rollingUpdate:
      maxUnavailable: 0
      maxSurge: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: leasehold
  template:
    metadata:
      labels:
        app.kubernetes.io/name: leasehold
      annotations:
        prometheus.io/port: "7420"
        prometheus.io/scrape: "true"
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: leasehold
      containers:
        - name: server
          image: "leasehold:0.1.2"
          imagePullPolicy: IfNotPresent
          args: [serve, --listen, "[::]:7420"]
          env:
            - name: LEASEHOLD_CALLERS_FILE
              value: "/etc/leasehold/callers/callers.toml"
            - name: LEASEHOLD_DATABASE_PASSWORD_FILE
              value: "/etc/leasehold/database/password"
            - name: LEASEHOLD_DATABASE_URL
              value: "postgres://leasehold@leasehold-db-rw/leasehold?sslmode=verify-full&sslrootcert=/etc/leasehold/database/ca.crt"
            - name: LEASEHOLD_LOG_FORMAT
              value: "json"
            - name: LEASEHOLD_MAX_BUFFERED_BYTES
              value: "134217728"
            - name: LEASEHOLD_MAX_CONNECTIONS
              value: "10000"
          ports:
            - name: api
              containerPort: 7420
          # A restart would not bring the database back, so only readiness depends on it.
          livenessProbe:
            httpGet:
              path: /healthz
              port: api
            timeoutSeconds: 5
          readinessProbe:
            httpGet:
              path: /readyz
              port: api
            periodSeconds: 2
            timeoutSeconds: 2
          lifecycle:
            # Serves on until the service has stopped sending connections here.
            preStop:
              exec:
                command: [sleep, "3"]
          resources:
            limits:
              memory: 1Gi
            requests:
              cpu: 100m
              memory: 128Mi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: database
              mountPath: /etc/leasehold/database
              readOnly: true
            - name: callers
              mountPath: /etc/leasehold/callers
              readOnly: true
      volumes:
        - name: database
          projected:
            sources:
              - secret:
                  name: "leasehold-db-app"
                  items: [{ key: "password", path: password }]
              - secret:
                  name: "leasehold-db-ca"
                  items: [{ key: "ca.crt", path: ca.crt }]
        - name: callers
          secret:
            secretName: "leasehold-callers"

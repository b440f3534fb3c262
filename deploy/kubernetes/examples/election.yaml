# The application asks http://127.0.0.1:7421/is-leader whether its pod leads, and with which token.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: scheduler
spec:
  replicas: 3
  selector:
    matchLabels: { app: scheduler }
  template:
    metadata:
      labels: { app: scheduler }
    spec:
      securityContext:
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
      initContainers:
        # As a sidecar it is stopped after the application, so the pod leads until its work has ended.
        - name: elect
          image: leasehold
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          restartPolicy: Always
          args: [elect, scheduler/leader]
          env:
            - name: LEASEHOLD_ENDPOINT
              value: leasehold-headless.leasehold:7420
            - name: LEASEHOLD_API_KEY
              valueFrom:
                secretKeyRef: { name: leasehold-api-key, key: key }
      containers:
        - name: scheduler
          image: registry.example.com/scheduler:1.0.0
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }

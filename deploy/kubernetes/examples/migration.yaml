# Of all the pods of a release, one migrates. The others wait for it, then start without migrating.
# If it fails or dies, the next one tries.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: shop
spec:
  replicas: 3
  selector:
    matchLabels: { app: shop }
  template:
    metadata:
      labels: { app: shop }
    spec:
      securityContext:
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
      volumes:
        - { name: leasehold, emptyDir: {} }
      initContainers:
        - name: copy-leasehold
          image: leasehold
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          command: [cp, /usr/local/bin/leasehold, /run/leasehold/]
          volumeMounts:
            - { name: leasehold, mountPath: /run/leasehold }
        - name: migrate
          image: registry.example.com/shop:1.4.0
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          # Change the mark whenever the image changes.
          command: [/run/leasehold/leasehold, run, --once, "1.4.0", shop/migrate, --]
          args: [python, manage.py, migrate]
          env:
            - name: LEASEHOLD_ENDPOINT
              value: leasehold-headless.leasehold:7420
            - name: LEASEHOLD_API_KEY
              valueFrom:
                secretKeyRef: { name: leasehold-api-key, key: key }
          volumeMounts:
            - { name: leasehold, mountPath: /run/leasehold }
      containers:
        - name: shop
          image: registry.example.com/shop:1.4.0
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }

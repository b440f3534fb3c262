# A cron job with a button. The report runs every two hours, and whenever someone presses Run now
# or calls `leasehold trigger report`: never twice at once, even while old and new pods overlap.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: report
spec:
  replicas: 2
  selector:
    matchLabels: { app: report }
  template:
    metadata:
      labels: { app: report }
    spec:
      # The 10 minutes of --drain, and 2 more for a run that is then told to stop to clean up.
      terminationGracePeriodSeconds: 720
      securityContext:
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
      volumes:
        - { name: leasehold, emptyDir: {} }
        # The pod's service account stands in for an API key.
        - name: identity
          projected:
            sources:
              - serviceAccountToken: { audience: leasehold, path: token }
      initContainers:
        - name: copy-leasehold
          image: leasehold
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          command: [cp, /usr/local/bin/leasehold, /run/leasehold/]
          volumeMounts:
            - { name: leasehold, mountPath: /run/leasehold }
      containers:
        - name: report
          image: registry.example.com/report:1.0.0
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          command: [/run/leasehold/leasehold, job, report, --cron, "0 */2 * * *", --drain, 10m, --]
          args: [python, report.py]
          env:
            - name: LEASEHOLD_ENDPOINT
              value: leasehold-headless.leasehold:7420
            - name: LEASEHOLD_API_KEY_FILE
              value: /run/identity/token
          volumeMounts:
            - { name: identity, mountPath: /run/identity, readOnly: true }
            - { name: leasehold, mountPath: /run/leasehold }

# A CronJob that keeps no pod between runs. Its button is
#
#   kubectl create job --from cronjob/export export-now
#
# which concurrencyPolicy does not cover, but the lock does. A run that finds it taken exits with 0.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: export
spec:
  schedule: "0 */2 * * *"
  jobTemplate:
    spec:
      template:
        spec:
          restartPolicy: Never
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
          containers:
            - name: export
              image: registry.example.com/report:1.0.0
              securityContext:
                allowPrivilegeEscalation: false
                capabilities: { drop: [ALL] }
              command: [/run/leasehold/leasehold, run, -n, -E, "0", export, --]
              args: [python, export.py]
              env:
                - name: LEASEHOLD_ENDPOINT
                  value: leasehold-headless.leasehold:7420
                - name: LEASEHOLD_API_KEY
                  valueFrom:
                    secretKeyRef: { name: leasehold-api-key, key: key }
              volumeMounts:
                - { name: leasehold, mountPath: /run/leasehold }

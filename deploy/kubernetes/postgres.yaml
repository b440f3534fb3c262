# Made from deploy/helm by scripts/manifests. The chart's values.yaml gives the reasons.
# Needs the CloudNativePG operator, 1.28 or later. It makes the service leasehold-db-rw and,
# unless the spec names others, the secrets leasehold-db-app and leasehold-db-ca.
apiVersion: postgresql.cnpg.io/v1
kind: Cluster
metadata:
  name: leasehold-db
  annotations:
    # Deleting a cluster deletes its volumes, and with them the leases and the `once` marks.
    helm.sh/resource-policy: keep
spec:
  affinity:
    podAntiAffinityType: required
  bootstrap:
    initdb:
      database: leasehold
      owner: leasehold
  instances: 3
  postgresql:
    synchronous:
      dataDurability: required
      failoverQuorum: true
      method: any
      number: 1
  primaryUpdateMethod: switchover
  resources:
    limits:
      memory: 1Gi
    requests:
      cpu: 500m
      memory: 1Gi
  smartShutdownTimeout: 0
  storage:
    size: 10Gi

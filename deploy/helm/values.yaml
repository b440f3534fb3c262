# Set either database.existingSecret or cloudNativePG.enabled. All else is optional.

image:
  # No image is published: this is where you pushed the one built from deploy/Dockerfile.
  repository: registry.example.com/leasehold
  # The chart's appVersion if empty.
  tag: ""
  pullPolicy: IfNotPresent
  # The names of secrets for the registry.
  pullSecrets: []

replicas: 3

# A Postgres that you already have.
database:
  # The secret that holds its URL, under urlKey.
  existingSecret: ""
  urlKey: url
  # The secret's key for the password, if that is not in the URL.
  passwordKey: ""
  # A secret with the authority that signed Postgres's certificate, under caKey. Unless the URL
  # says otherwise, servers then connect with sslmode=verify-full.
  caSecret: ""
  caKey: ca.crt

# A Postgres of the chart's own. It needs three nodes and the CloudNativePG operator, 1.28 or later.
cloudNativePG:
  enabled: false
  # The spec of the Cluster. Yours is merged into this one, so add backups here.
  spec:
    instances: 3
    primaryUpdateMethod: switchover
    # A smart shutdown waits for the servers' sessions, which never end, and admits no new one
    # meanwhile. Without it, a planned restart takes seconds.
    smartShutdownTimeout: 0
    postgresql:
      # A grant is answered only once a standby has it, and only a standby known to have every
      # answered grant is promoted.
      synchronous:
        method: any
        number: 1
        dataDurability: required
        failoverQuorum: true
    # Servers log in under these two names.
    bootstrap:
      initdb:
        database: leasehold
        owner: leasehold
    affinity:
      podAntiAffinityType: required
    storage:
      size: 10Gi
    resources:
      requests:
        cpu: 500m
        memory: 1Gi
      limits:
        memory: 1Gi

# Who may call. With none of these three, every call is refused.
auth:
  # The file that `leasehold api-key` writes: --set-file auth.callers=callers.toml
  callers: ""
  # Or a secret that holds that file, under the key callers.toml.
  existingSecret: ""
  # Or let whoever reaches the service do anything.
  allowUnauthenticated: false

# Gives servers the files ca.crt and token in /etc/leasehold/cluster, with which an [[issuer]] in the
# callers file reads this cluster's signing keys. Pods can then call with service-account tokens.
clusterIssuer:
  enabled: false

# TLS for callers. Without it or a mesh, API keys cross the pod network in clear.
tls:
  # A secret with tls.crt and tls.key. Have it name both services, as callers write them.
  existingSecret: ""
  # Or the cert-manager issuer to ask for one, such as {kind: ClusterIssuer, name: internal}.
  issuerRef: {}
  # Names for that certificate, besides those of the services.
  extraNames: []
  # A secret whose ca.crt signs callers' certificates.
  clientCaSecret: ""
  # Refuse a caller with no certificate, even if it has an API key.
  requireClientCert: false

# Any other setting in docs/settings.md, such as max_ttl: 5m.
settings:
  log_format: json
  # These keep what stalled callers can make a server hold below its memory limit.
  max_connections: 10000
  max_buffered_bytes: 134217728

# The service with one address, for the console and for callers outside the cluster. Clients
# inside it use the headless one, which takes only ipFamilyPolicy from here.
service:
  type: ClusterIP
  # An address of each family that the cluster has. SingleStack suits a load balancer that has one.
  ipFamilyPolicy: PreferDualStack
  annotations: {}

# A way in for the console. It leads to the JSON API, the probes and /metrics too.
ingress:
  enabled: false
  host: ""
  className: ""
  # The secret with the host's certificate.
  tlsSecret: ""
  annotations: {}

networkPolicy:
  # The only peers that may reach the servers, as in a NetworkPolicy's `from`. Include Prometheus
  # and the ingress controller. If this is empty, no policy is made.
  from: []

monitoring:
  # A PodMonitor and a PrometheusRule. These need the Prometheus operator.
  enabled: false
  # The labels by which your Prometheus selects them.
  labels: {}
  # How Prometheus connects when TLS is on. By default it trusts ca.crt in the servers' TLS secret.
  tlsConfig: {}
  # A ConfigMap that Grafana's dashboard sidecar picks up.
  dashboard: false

# No CPU limit: a throttled server delays renewals.
resources:
  requests:
    cpu: 100m
    memory: 128Mi
  limits:
    memory: 1Gi

# These go into the pod as they are.
podAnnotations: {}
podLabels: {}
serviceAccountName: ""
priorityClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}
# A database proxy goes here, with restartPolicy: Always, so that it outlasts the server.
initContainers: []
extraEnv: []
extraVolumes: []
extraVolumeMounts: []

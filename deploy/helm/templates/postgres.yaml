{{- if .Values.cloudNativePG.enabled -}}
{{- $name := printf "%s-db" (include "leasehold.name" .) -}}
# Needs the CloudNativePG operator, 1.28 or later. It makes the service {{ $name }}-rw and,
# unless the spec names others, the secrets {{ $name }}-app and {{ $name }}-ca.
apiVersion: postgresql.cnpg.io/v1
kind: Cluster
metadata:
  name: {{ $name }}
  namespace: {{ quote .Release.Namespace }}
  annotations:
    # Deleting a cluster deletes its volumes, and with them the leases and the `once` marks.
    helm.sh/resource-policy: keep
spec:
  {{- toYaml .Values.cloudNativePG.spec | nindent 2 }}
{{- end }}

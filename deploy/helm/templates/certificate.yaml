{{- if .Values.tls.issuerRef -}}
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  {{- include "leasehold.metadata" . | nindent 2 }}
spec:
  secretName: {{ include "leasehold.tlsSecret" . }}
  issuerRef:
    {{- $_ := required "tls.issuerRef needs a name" .Values.tls.issuerRef.name }}
    {{- toYaml .Values.tls.issuerRef | nindent 4 }}
  dnsNames:
    {{- range $name := list (include "leasehold.name" .) (include "leasehold.headlessName" .) }}
    - {{ $name }}
    {{- range list "" ".svc" ".svc.cluster.local" }}
    - {{ $name }}.{{ $.Release.Namespace }}{{ . }}
    {{- end }}
    {{- end }}
    {{- range .Values.tls.extraNames }}
    - {{ quote . }}
    {{- end }}
{{- end }}

{{/* The resources' name, and the label that selects this release's pods. */}}
{{- define "leasehold.name" -}}
{{ .Release.Name }}{{ if not (contains "leasehold" .Release.Name) }}-leasehold{{ end }}
{{- end }}

{{/* A service's name has at most 63 characters. */}}
{{- define "leasehold.headlessName" -}}
{{ include "leasehold.name" . | trunc 54 | trimSuffix "-" }}-headless
{{- end }}

{{- define "leasehold.label" -}}
app.kubernetes.io/name: {{ include "leasehold.name" . }}
{{- end }}

{{- define "leasehold.metadata" -}}
name: {{ include "leasehold.name" . }}
namespace: {{ quote .Release.Namespace }}
labels:
  {{ include "leasehold.label" . }}
{{- end }}

{{- define "leasehold.image" -}}
{{ .Values.image.repository }}{{ if not (contains "@" .Values.image.repository) }}:{{ .Values.image.tag | default .Chart.AppVersion }}{{ end }}
{{- end }}

{{/* Each of these two is empty if there is no such secret. */}}
{{- define "leasehold.callersSecret" -}}
{{- if not .Values.auth.allowUnauthenticated -}}
{{ .Values.auth.existingSecret | default (printf "%s-callers" (include "leasehold.name" .)) }}
{{- end }}
{{- end }}

{{- define "leasehold.tlsSecret" -}}
{{- if .Values.tls.issuerRef -}}
{{ include "leasehold.name" . }}-tls
{{- else -}}
{{ .Values.tls.existingSecret }}
{{- end }}
{{- end }}

{{/* CloudNativePG makes each of these two secrets only if the cluster's spec names none. */}}
{{- define "leasehold.clusterPasswordSecret" -}}
{{- $spec := .Values.cloudNativePG.spec }}
{{- $secret := printf "%s-db-app" (include "leasehold.name" .) }}
{{- range $spec.bootstrap }}
  {{- $secret = (.secret).name | default $secret }}
{{- end }}
{{- /* The operator keeps a managed role's password equal to that role's own secret. */}}
{{- range ($spec.managed).roles }}
  {{- if eq .name "leasehold" }}
    {{- $secret = (.passwordSecret).name | default $secret }}
  {{- end }}
{{- end }}
{{- $secret }}
{{- end }}

{{- define "leasehold.clusterCaSecret" -}}
{{ (.Values.cloudNativePG.spec.certificates).serverCASecret | default (printf "%s-db-ca" (include "leasehold.name" .)) }}
{{- end }}

{{/* The settings that follow from the chart's other values, as YAML. */}}
{{- define "leasehold.ownSettings" -}}
{{- if .Values.cloudNativePG.enabled }}
database_url: postgres://leasehold@{{ include "leasehold.name" . }}-db-rw/leasehold?sslmode=verify-full&sslrootcert=/etc/leasehold/database/ca.crt
{{- else }}
database_url_file: /etc/leasehold/database/url
{{- end }}
{{- if or .Values.cloudNativePG.enabled .Values.database.passwordKey }}
database_password_file: /etc/leasehold/database/password
{{- end }}
{{- if .Values.auth.allowUnauthenticated }}
allow_unauthenticated: true
{{- else }}
callers_file: /etc/leasehold/callers/callers.toml
{{- end }}
{{- if include "leasehold.tlsSecret" . }}
tls_cert_file: /etc/leasehold/tls/tls.crt
tls_key_file: /etc/leasehold/tls/tls.key
{{- end }}
{{- if .Values.tls.clientCaSecret }}
tls_client_ca_file: /etc/leasehold/tls/client-ca.crt
tls_require_client_cert: {{ .Values.tls.requireClientCert }}
{{- end }}
{{- end }}

{{- define "leasehold.environment" -}}
{{- range $name, $value := merge (include "leasehold.ownSettings" . | fromYaml) (.Values.settings | default dict) }}
- name: LEASEHOLD_{{ upper $name }}
  {{- if kindIs "slice" $value }}
  {{- $value = join "," $value }}
  {{- else if and (eq $name "log_level") (eq (toJson $value) "false") }}
  {{- /* That is how YAML reads a bare off. */}}
  {{- $value = "off" }}
  {{- else if not (kindIs "string" $value) }}
  {{- /* As plain text, Helm would write a million as 1e+06. */}}
  {{- $value = toJson $value }}
  {{- end }}
  {{- /* Kubernetes expands $(NAME) in a value, and reads $$ as $. */}}
  value: {{ replace "$" "$$" $value | quote }}
{{- end }}
{{- if .Values.database.caSecret }}
- name: PGSSLMODE
  value: verify-full
- name: PGSSLROOTCERT
  value: /etc/leasehold/database/ca.crt
{{- end }}
{{- with .Values.extraEnv }}
{{ toYaml . }}
{{- end }}
{{- end }}

{{/* Takes a secret's name, one of its keys, and the name of the file to make of it. */}}
{{- define "leasehold.secretFile" }}
      - secret:
          name: {{ index . 0 | quote }}
          items: [{ key: {{ index . 1 | quote }}, path: {{ index . 2 }} }]
{{- end }}

{{/* Secrets are files and not variables, so that a change reaches a running server. */}}
{{- define "leasehold.volumes" -}}
- name: database
  projected:
    sources:
{{- if .Values.cloudNativePG.enabled }}
{{- include "leasehold.secretFile" (list (include "leasehold.clusterPasswordSecret" .) "password" "password") }}
{{- include "leasehold.secretFile" (list (include "leasehold.clusterCaSecret" .) "ca.crt" "ca.crt") }}
{{- else }}
{{- $database := .Values.database }}
{{- include "leasehold.secretFile" (list $database.existingSecret $database.urlKey "url") }}
{{- with $database.passwordKey }}
{{- include "leasehold.secretFile" (list $database.existingSecret . "password") }}
{{- end }}
{{- with $database.caSecret }}
{{- include "leasehold.secretFile" (list . $database.caKey "ca.crt") }}
{{- end }}
{{- end }}
{{- with include "leasehold.callersSecret" . }}
- name: callers
  secret:
    secretName: {{ quote . }}
{{- end }}
{{- /* With --reuse-values, an upgrade from an earlier chart lacks this value. */}}
{{- if (.Values.clusterIssuer).enabled }}
- name: cluster
  projected:
    sources:
      - serviceAccountToken: { path: token }
      - configMap:
          name: kube-root-ca.crt
          items: [{ key: ca.crt, path: ca.crt }]
{{- end }}
{{- with include "leasehold.tlsSecret" . }}
- name: tls
  projected:
    sources:
{{- include "leasehold.secretFile" (list . "tls.crt" "tls.crt") }}
{{- include "leasehold.secretFile" (list . "tls.key" "tls.key") }}
{{- with $.Values.tls.clientCaSecret }}
{{- include "leasehold.secretFile" (list . "ca.crt" "client-ca.crt") }}
{{- end }}
{{- end }}
{{- end }}

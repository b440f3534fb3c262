{{/* Refuses values that do not go together. The schema checks each one by itself. */}}
{{- define "leasehold.check" -}}
{{- $auth := .Values.auth }}
{{- $tls := .Values.tls }}
{{- $name := include "leasehold.name" . }}

{{- if not (regexMatch "^[a-z][-a-z0-9]*$" $name) }}
  {{- fail (printf "%s cannot name a service: start the release's name with a letter, and use no dot" $name) }}
{{- end }}

{{- if regexMatch "^[^@]*:[^/@]*$" .Values.image.repository }}
  {{- fail "image.repository ends in a tag: put that in image.tag" }}
{{- end }}
{{- if regexMatch "^[^@]*:" .Values.image.tag }}
  {{- fail "image.tag is no tag: write a digest as image.repository=NAME@sha256:..." }}
{{- end }}

{{- if .Values.cloudNativePG.enabled }}
  {{- $spec := .Values.cloudNativePG.spec }}
  {{- if gt (len $name) 47 }}
    {{- fail (printf "%s-db is too long for a CloudNativePG cluster: shorten the release's name" $name) }}
  {{- end }}
  {{- if le (int $spec.instances) (dig "postgresql" "synchronous" "number" 0 $spec | int) }}
    {{- fail "cloudNativePG.spec.instances must be more than its postgresql.synchronous.number" }}
  {{- end }}
  {{- if ne (len ($spec.bootstrap | default dict)) 1 }}
    {{- fail "cloudNativePG.spec.bootstrap needs one method: to use another, set its initdb to null" }}
  {{- end }}
  {{- range $method, $options := $spec.bootstrap }}
    {{- range list "database" "owner" }}
      {{- if ne (get $options .) "leasehold" }}
        {{- fail (printf "cloudNativePG.spec.bootstrap.%s.%s must stay leasehold, under which servers log in" $method .) }}
      {{- end }}
    {{- end }}
  {{- end }}
  {{- range list "existingSecret" "passwordKey" "caSecret" }}
    {{- if get $.Values.database . }}
      {{- fail (printf "set database.%s or cloudNativePG.enabled, not both" .) }}
    {{- end }}
  {{- end }}
{{- else if not .Values.database.existingSecret }}
  {{- fail "set database.existingSecret to a secret that holds a Postgres URL, or set cloudNativePG.enabled=true" }}
{{- end }}

{{- if gt (len (compact (list $auth.callers $auth.existingSecret $auth.allowUnauthenticated))) 1 }}
  {{- fail "set only one of auth.callers, auth.existingSecret and auth.allowUnauthenticated" }}
{{- end }}
{{- if and $auth.callers (not (regexMatch "[=\n]" $auth.callers)) }}
  {{- fail "auth.callers is the text of a callers file, not its name: use --set-file" }}
{{- end }}
{{- if $auth.allowUnauthenticated }}
  {{- if or .Values.ingress.enabled (ne .Values.service.type "ClusterIP") }}
    {{- fail "auth.allowUnauthenticated with an ingress or an outside service would let strangers revoke leases" }}
  {{- end }}
  {{- if $tls.clientCaSecret }}
    {{- fail "set auth.allowUnauthenticated or tls.clientCaSecret, not both" }}
  {{- end }}
  {{- if (.Values.clusterIssuer).enabled }}
    {{- fail "set auth.allowUnauthenticated or clusterIssuer.enabled, not both" }}
  {{- end }}
{{- end }}

{{- if and $tls.existingSecret $tls.issuerRef }}
  {{- fail "set tls.existingSecret or tls.issuerRef, not both" }}
{{- end }}
{{- if and $tls.extraNames (not $tls.issuerRef) }}
  {{- fail "tls.extraNames needs tls.issuerRef" }}
{{- end }}
{{- if and $tls.clientCaSecret (not (include "leasehold.tlsSecret" .)) }}
  {{- fail "tls.clientCaSecret needs tls.existingSecret or tls.issuerRef" }}
{{- end }}
{{- if $tls.requireClientCert }}
  {{- if not $tls.clientCaSecret }}
    {{- fail "tls.requireClientCert needs tls.clientCaSecret" }}
  {{- end }}
  {{- if and .Values.monitoring.enabled (not .Values.monitoring.tlsConfig) }}
    {{- fail "with tls.requireClientCert, Prometheus needs a certificate in monitoring.tlsConfig" }}
  {{- end }}
{{- end }}

{{- range $name, $_ := .Values.settings }}
  {{- if regexMatch "^(listen|database_url.*|database_password_file|callers_file|allow_unauthenticated|tls_.*)$" $name }}
    {{- fail (printf "settings.%s is set by the chart: see its database, auth and tls values" $name) }}
  {{- end }}
{{- end }}
{{- range $value, $labels := dict "podLabels" .Values.podLabels "monitoring.labels" .Values.monitoring.labels }}
  {{- if hasKey ($labels | default dict) "app.kubernetes.io/name" }}
    {{- fail (printf "%s cannot set app.kubernetes.io/name, which the chart sets" $value) }}
  {{- end }}
{{- end }}
{{- end }}

{{- include "leasehold.check" . -}}
{{- $label := include "leasehold.label" . -}}
{{- $tls := include "leasehold.tlsSecret" . -}}
{{- $annotations := deepCopy (.Values.podAnnotations | default dict) -}}
{{- if not .Values.monitoring.enabled -}}
{{- $_ := merge $annotations (dict "prometheus.io/scrape" "true" "prometheus.io/port" "7420") -}}
{{- if $tls }}{{ $_ := merge $annotations (dict "prometheus.io/scheme" "https") }}{{ end -}}
{{- end -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "leasehold.metadata" . | nindent 2 }}
spec:
  replicas: {{ .Values.replicas }}
  strategy:
    rollingUpdate:
      maxUnavailable: 0
      maxSurge: 1
  selector:
    matchLabels:
      {{ $label }}
  template:
    metadata:
      labels:
        {{ $label }}
        {{- with .Values.podLabels }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      {{- with $annotations }}
      annotations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{ $label }}
      {{- with .Values.image.pullSecrets }}
      imagePullSecrets:
        {{- range . }}
        - name: {{ quote . }}
        {{- end }}
      {{- end }}
      {{- range $field := list "serviceAccountName" "priorityClassName" "nodeSelector" "tolerations" "affinity" "initContainers" }}
      {{- with get $.Values $field }}
      {{- toYaml (dict $field .) | nindent 6 }}
      {{- end }}
      {{- end }}
      containers:
        - name: server
          image: {{ include "leasehold.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args: [serve, --listen, "[::]:7420"]
          env:
            {{- include "leasehold.environment" . | trim | nindent 12 }}
          ports:
            - name: api
              containerPort: 7420
          # A restart would not bring the database back, so only readiness depends on it.
          livenessProbe:
            httpGet:
              path: /healthz
              port: api
            timeoutSeconds: 5
          readinessProbe:
            httpGet:
              path: /readyz
              port: api
            periodSeconds: 2
            timeoutSeconds: 2
          lifecycle:
            # Serves on until the service has stopped sending connections here.
            preStop:
              exec:
                command: [sleep, "3"]
          resources:
            {{- toYaml .Values.resources | nindent 12 }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            {{- range include "leasehold.volumes" . | fromYamlArray }}
            - name: {{ .name }}
              mountPath: /etc/leasehold/{{ .name }}
              readOnly: true
            {{- end }}
            {{- with .Values.extraVolumeMounts }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
      volumes:
        {{- include "leasehold.volumes" . | nindent 8 }}
        {{- with .Values.extraVolumes }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "leasehold.metadata" . | nindent 2 }}
  {{- with .Values.service.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ .Values.service.type }}
  {{- with .Values.service.ipFamilyPolicy }}
  ipFamilyPolicy: {{ . }}
  {{- end }}
  selector:
    {{ $label }}
  ports:
    - name: api
      port: 7420
      targetPort: api
---
# For clients. Its name gives every ready server's address, so a namespace's callers can agree on one.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "leasehold.headlessName" . }}
  namespace: {{ quote .Release.Namespace }}
  labels:
    {{ $label }}
spec:
  clusterIP: None
  {{- with .Values.service.ipFamilyPolicy }}
  ipFamilyPolicy: {{ . }}
  {{- end }}
  selector:
    {{ $label }}
  ports:
    - name: api
      port: 7420
      targetPort: api
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "leasehold.metadata" . | nindent 2 }}
spec:
  maxUnavailable: 1
  # No server is ready while the database is down, and that must not block a node's drain.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      {{ $label }}

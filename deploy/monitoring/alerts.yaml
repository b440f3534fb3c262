# Prometheus alert rules. docs/operations.md says what to do about each, under its name.
# The first expects "leasehold" in the name of the job that scrapes the servers, or else in their
# pods' label app.kubernetes.io/name, which must then be on the targets.
groups:
  - name: leasehold
    rules:
      - alert: LeaseholdServerDown
        expr: up{job=~".*leasehold.*"} == 0 or up{app_kubernetes_io_name=~".*leasehold.*"} == 0
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes."

      - alert: LeaseholdUnavailable
        expr: max by (job) (leasehold_ready) == 0 or absent(leasehold_ready)
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: No server is ready, so no lease can be taken or renewed.

      - alert: LeaseholdServerNotReady
        expr: leasehold_ready == 0 and on (job) max by (job) (leasehold_ready) == 1
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} cannot use the database, though other servers can."

      - alert: LeaseholdCallsFailing
        expr: |
          sum by (job) (rate(leasehold_rpc_duration_seconds_count{code=~"UNAVAILABLE|INTERNAL|UNKNOWN"}[5m]))
            / sum by (job) (rate(leasehold_rpc_duration_seconds_count[5m])) > 0.05
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: More than 5% of calls fail.

      - alert: LeaseholdCommitsSlow
        expr: |
          histogram_quantile(0.99, sum by (job, le) (rate(leasehold_commit_duration_seconds_bucket[5m]))) > 0.25
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: One commit in a hundred takes over 250 ms.

      - alert: LeaseholdLimitReached
        expr: |
          sum by (job) (rate(leasehold_rpc_duration_seconds_count{code="RESOURCE_EXHAUSTED"}[2m])) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: Calls are being refused because of overload or a limit.

      - alert: LeaseholdLeasesExpiring
        expr: |
          sum by (job) (increase(leasehold_expiries_total[10m])) > 10
            and sum by (job) (increase(leasehold_expiries_total[10m]))
              > 0.1 * sum by (job) (increase(leasehold_acquisitions_total{result="granted"}[10m]))
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: More than a tenth of leases expire instead of being released.

      # These four name the job if the scrape may see it, and fire on the count for any others.
      - alert: LeaseholdJobOverdue
        expr: |
          max by (job, job_namespace, job_name) (leasehold_job_overdue) == 1
            or max by (job) (leasehold_jobs_overdue) > (
              sum by (job) (max by (job, job_namespace, job_name) (leasehold_job_overdue))
                or 0 * max by (job) (leasehold_jobs_overdue))
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: '{{ with $labels.job_name }}{{ . }} in {{ $labels.job_namespace }}{{ else }}A job{{ end }} has not succeeded since its scheduled time.'

      - alert: LeaseholdJobWithoutRunner
        expr: |
          max by (job, job_namespace, job_name) (leasehold_job_without_runner) == 1
            or max by (job) (leasehold_jobs_without_runner) > (
              sum by (job) (max by (job, job_namespace, job_name) (leasehold_job_without_runner))
                or 0 * max by (job) (leasehold_jobs_without_runner))
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: '{{ with $labels.job_name }}{{ . }} in {{ $labels.job_namespace }}{{ else }}A job{{ end }} has no runner.'

      - alert: LeaseholdJobStopping
        expr: |
          max by (job, job_namespace, job_name) (leasehold_job_stopping) == 1
            or max by (job) (leasehold_jobs_stopping) > (
              sum by (job) (max by (job, job_namespace, job_name) (leasehold_job_stopping))
                or 0 * max by (job) (leasehold_jobs_stopping))
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: '{{ with $labels.job_name }}{{ . }} in {{ $labels.job_namespace }}{{ else }}A job{{ end }} has a run that was told to stop and still works.'

      - alert: LeaseholdJobTooLong
        expr: |
          max by (job, job_namespace, job_name) (leasehold_job_too_long) == 1
            or max by (job) (leasehold_jobs_too_long) > (
              sum by (job) (max by (job, job_namespace, job_name) (leasehold_job_too_long))
                or 0 * max by (job) (leasehold_jobs_too_long))
        # The runner's --alert-after is the wait.
        labels:
          severity: warning
        annotations:
          summary: '{{ with $labels.job_name }}{{ . }} in {{ $labels.job_namespace }}{{ else }}A job{{ end }} has a run that has gone on for too long.'

      - alert: LeaseholdJobRunnersDisagree
        expr: |
          max by (job, job_namespace, job_name) (leasehold_job_runners_disagree) == 1
            or max by (job) (leasehold_jobs_runners_disagree) > (
              sum by (job) (max by (job, job_namespace, job_name) (leasehold_job_runners_disagree))
                or 0 * max by (job) (leasehold_jobs_runners_disagree))
        # They may differ during a rollout.
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: '{{ with $labels.job_name }}{{ . }} in {{ $labels.job_namespace }}{{ else }}A job{{ end }} has runners that differ in schedule, catch-up, retries or parameters.'

      - alert: LeaseholdGrantsPaused
        expr: max by (job) (leasehold_recovering) == 1
        labels:
          severity: warning
        annotations:
          summary: Grants are paused because the database failed over or was restored.

      - alert: LeaseholdCertificateExpiring
        expr: leasehold_tls_certificate_expiry_seconds - time() < 7 * 86400
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: The certificate of {{ $labels.instance }} expires within a week.

      - alert: LeaseholdReloadFailing
        expr: leasehold_reload_failing == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} cannot reload the {{ $labels.files }}."

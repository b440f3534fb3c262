# For `promtool test rules`. Each case lists all the alerts that fire after half an hour.
rule_files: [../../../deploy/monitoring/alerts.yaml]
tests:
  - name: contention and the odd expiry are no trouble
    interval: 1m
    input_series:
      - { series: 'up{job="leasehold"}', values: 1x30 }
      - { series: 'leasehold_ready{job="leasehold"}', values: 1x30 }
      - { series: 'leasehold_recovering{job="leasehold"}', values: 0x30 }
      - { series: 'leasehold_rpc_duration_seconds_count{code="ABORTED"}', values: 0+900x30 }
      - { series: 'leasehold_rpc_duration_seconds_count{code="UNAVAILABLE"}', values: 0+1x30 }
      - { series: 'leasehold_acquisitions_total{result="granted"}', values: 0+100x30 }
      - { series: leasehold_expiries_total, values: 0+5x30 }
      - { series: 'leasehold_commit_duration_seconds_bucket{le="0.01"}', values: 0+100x30 }
      - { series: 'leasehold_commit_duration_seconds_bucket{le="+Inf"}', values: 0+100x30 }
      - { series: leasehold_tls_certificate_expiry_seconds, values: 2592000x30 }
    promql_expr_test:
      - expr: ALERTS
        eval_time: 30m
        exp_samples: []

  - name: no server is ready
    interval: 1m
    input_series:
      - { series: 'leasehold_ready{job="leasehold", instance="a"}', values: 0x30 }
      - { series: 'up{job="leasehold", instance="b"}', values: 0x30 }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples:
          - { labels: '{alertname="LeaseholdServerDown"}', value: 1 }
          - { labels: '{alertname="LeaseholdUnavailable"}', value: 1 }

  - name: a server is down in a job that scrapes all annotated pods
    interval: 1m
    input_series:
      - { series: 'leasehold_ready{job="pods", instance="a"}', values: 1x30 }
      - { series: 'up{job="pods", instance="b", app_kubernetes_io_name="prod-leasehold"}', values: 0x30 }
      - { series: 'up{job="pods", instance="c", app_kubernetes_io_name="shop"}', values: 0x30 }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples:
          - { labels: '{alertname="LeaseholdServerDown"}', value: 1 }

  - name: everything else goes wrong
    interval: 1m
    input_series:
      - { series: 'leasehold_ready{job="leasehold", instance="a"}', values: 1x30 }
      - { series: 'leasehold_ready{job="leasehold", instance="b"}', values: 0x30 }
      - { series: leasehold_recovering, values: 1x30 }
      - { series: 'leasehold_rpc_duration_seconds_count{code="UNAVAILABLE"}', values: 0+10x30 }
      - { series: 'leasehold_rpc_duration_seconds_count{code="RESOURCE_EXHAUSTED"}', values: 0+90x30 }
      - { series: 'leasehold_acquisitions_total{result="granted"}', values: 0+10x30 }
      - { series: leasehold_expiries_total, values: 0+5x30 }
      - { series: 'leasehold_commit_duration_seconds_bucket{le="0.25"}', values: 0+90x30 }
      - { series: 'leasehold_commit_duration_seconds_bucket{le="1"}', values: 0+100x30 }
      - { series: 'leasehold_commit_duration_seconds_bucket{le="+Inf"}', values: 0+100x30 }
      - { series: leasehold_tls_certificate_expiry_seconds, values: 86400x30 }
      - { series: 'leasehold_reload_failing{files="callers"}', values: 1x30 }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples:
          - { labels: '{alertname="LeaseholdCallsFailing"}', value: 1 }
          - { labels: '{alertname="LeaseholdCertificateExpiring"}', value: 1 }
          - { labels: '{alertname="LeaseholdCommitsSlow"}', value: 1 }
          - { labels: '{alertname="LeaseholdGrantsPaused"}', value: 1 }
          - { labels: '{alertname="LeaseholdLeasesExpiring"}', value: 1 }
          - { labels: '{alertname="LeaseholdLimitReached"}', value: 1 }
          - { labels: '{alertname="LeaseholdReloadFailing"}', value: 1 }
          - { labels: '{alertname="LeaseholdServerNotReady"}', value: 1 }

  - name: jobs in trouble are named once if they can be, and counted if not
    interval: 1m
    input_series:
      - { series: 'leasehold_ready{job="leasehold"}', values: 1x30 }
      - { series: 'leasehold_jobs_overdue{job="leasehold"}', values: 1x30 }
      - { series: 'leasehold_job_overdue{job="leasehold", instance="a", job_name="late"}', values: 1x30 }
      - { series: 'leasehold_job_overdue{job="leasehold", instance="b", job_name="late"}', values: 1x30 }
      - { series: 'leasehold_job_overdue{job="leasehold", instance="a", job_name="well"}', values: 0x30 }
      - { series: 'leasehold_jobs_without_runner{job="leasehold"}', values: 2x30 }
      - { series: 'leasehold_jobs_without_runner{job="rollout"}', values: 0x25 1x5 }
    promql_expr_test:
      - expr: count by (alertname, job_name) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples:
          - { labels: '{alertname="LeaseholdJobOverdue", job_name="late"}', value: 1 }
          - { labels: '{alertname="LeaseholdJobWithoutRunner"}', value: 1 }

  - name: a job that is named does not hide one that cannot be
    interval: 1m
    input_series:
      - { series: 'leasehold_jobs_overdue{job="leasehold"}', values: 2x30 }
      - { series: 'leasehold_job_overdue{job="leasehold", job_namespace="shop", job_name="late"}', values: 1x30 }
    alert_rule_test:
      - alertname: LeaseholdJobOverdue
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning, job: leasehold, job_namespace: shop, job_name: late }
            exp_annotations: { summary: late in shop has not succeeded since its scheduled time. }
          - exp_labels: { severity: warning, job: leasehold }
            exp_annotations: { summary: A job has not succeeded since its scheduled time. }

  - name: work that will not stop is trouble, and work that takes a few minutes to stop is not
    interval: 1m
    input_series:
      - { series: 'leasehold_jobs_stopping{job="leasehold"}', values: 2x26 3x3 }
      - { series: 'leasehold_job_stopping{job="leasehold", job_namespace="shop", job_name="stuck"}', values: 1x30 }
      - { series: 'leasehold_job_stopping{job="leasehold", job_namespace="shop", job_name="slow"}', values: 0x26 1x3 }
    alert_rule_test:
      - alertname: LeaseholdJobStopping
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning, job: leasehold, job_namespace: shop, job_name: stuck }
            exp_annotations: { summary: stuck in shop has a run that was told to stop and still works. }
          - exp_labels: { severity: warning, job: leasehold }
            exp_annotations: { summary: A job has a run that was told to stop and still works. }

  - name: a run that has gone on for too long is trouble at once
    interval: 1m
    input_series:
      - { series: 'leasehold_jobs_too_long{job="leasehold"}', values: 0x29 1 }
      - { series: 'leasehold_job_too_long{job="leasehold", job_namespace="shop", job_name="slow"}', values: 0x29 1 }
    alert_rule_test:
      - alertname: LeaseholdJobTooLong
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning, job: leasehold, job_namespace: shop, job_name: slow }
            exp_annotations: { summary: slow in shop has a run that has gone on for too long. }

  - name: runners may disagree during a rollout, but not for good
    interval: 1m
    input_series:
      - { series: 'leasehold_jobs_runners_disagree{job="leasehold"}', values: 2x19 3x10 }
      - { series: 'leasehold_job_runners_disagree{job="leasehold", job_namespace="shop", job_name="split"}', values: 1x30 }
      - { series: 'leasehold_job_runners_disagree{job="leasehold", job_namespace="shop", job_name="rolling"}', values: 0x19 1x10 }
    alert_rule_test:
      - alertname: LeaseholdJobRunnersDisagree
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning, job: leasehold, job_namespace: shop, job_name: split }
            exp_annotations: { summary: "split in shop has runners that differ in schedule, catch-up, retries or parameters." }
          - exp_labels: { severity: warning, job: leasehold }
            exp_annotations: { summary: "A job has runners that differ in schedule, catch-up, retries or parameters." }

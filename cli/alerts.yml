# Prometheus alert rules for `pwqrctl metrics --listen`. Each names the command to run next.
# They need a scrape at least once a minute, which is the default.
groups:
  - name: pwqr
    rules:
      - alert: PwqrProcessNotAnswering
        expr: pwqr_up == 0
        for: 1m
        annotations:
          summary: Process {{ $labels.pid }} is stopped, frozen or unreadable.
          next: pwqrctl status {{ $labels.pid }}

      - alert: PwqrJobsExpiring
        expr: rate(pwqr_kind_expired_total[3m]) > 0.01 * rate(pwqr_kind_started_total[3m])
        annotations:
          summary: Over 1% of the {{ $labels.kind }} jobs in pool {{ $labels.pool }} are dropped for their deadlines.
          next: pwqrctl why {{ $labels.pid }}

      - alert: PwqrJobTooOld
        expr: pwqr_oldest_job_seconds > 60
        annotations:
          summary: A job in pool {{ $labels.pool }} has run for {{ $value | humanizeDuration }}.
          next: pwqrctl doctor {{ $labels.pid }}

      - alert: PwqrPoolStalled
        expr: pwqr_queued > 0 and increase(pwqr_completed_total[3m]) == 0
        for: 1m
        annotations:
          summary: Pool {{ $labels.pool }} has queued jobs and completes none.
          next: pwqrctl doctor {{ $labels.pid }}

      - alert: PwqrJobsWaiting
        expr: pwqr_kind_queued > 10 * pwqr_kind_jobs_per_second
        for: 2m
        annotations:
          summary: Over ten seconds of {{ $labels.kind }} jobs have been queued in pool {{ $labels.pool }} for two minutes.
          next: pwqrctl why {{ $labels.pid }}

      - alert: PwqrRejectingJobs
        expr: rate(pwqr_rejected_total[5m]) > 0.01 * rate(pwqr_submitted_total[5m])
        for: 5m
        annotations:
          summary: Pool {{ $labels.pool }} refuses over 1% of its jobs.
          next: pwqrctl doctor {{ $labels.pid }}

      - alert: PwqrDegraded
        expr: pwqr_degraded == 1
        for: 5m
        annotations:
          summary: Pool {{ $labels.pool }} lacks something that it needs.
          next: pwqrctl doctor {{ $labels.pid }}

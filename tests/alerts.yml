# `promtool test rules` for cli/alerts.yml, mostly at Prometheus's default scrape interval of one minute.
rule_files: [../cli/alerts.yml]
# Real rules are not evaluated at the instant of a scrape, so a window of one minute holds one sample.
evaluation_interval: 59s
tests:
  - name: A pool that stops completing jobs has stalled, unless it is idle.
    interval: 1m
    input_series:
      - { series: 'pwqr_queued{pid="1",pool="hung"}', values: 5x20 }
      - { series: 'pwqr_completed_total{pid="1",pool="hung"}', values: 0+100x5 500x15 }
      - { series: 'pwqr_queued{pid="1",pool="busy"}', values: 5x20 }
      - { series: 'pwqr_completed_total{pid="1",pool="busy"}', values: 0+1x20 }
      - { series: 'pwqr_queued{pid="1",pool="woken"}', values: 0x9 1 0x10 }
      - { series: 'pwqr_completed_total{pid="1",pool="woken"}', values: 7x10 8x10 }
    alert_rule_test: &stalled
      - { eval_time: 6m, alertname: PwqrPoolStalled }
      - eval_time: 11m
        alertname: PwqrPoolStalled
        exp_alerts:
          - exp_labels: { pid: "1", pool: hung }
            exp_annotations: { summary: Pool hung has queued jobs and completes none., next: pwqrctl doctor 1 }

  - name: The same with a scrape every 15 s.
    interval: 15s
    input_series:
      - { series: 'pwqr_queued{pid="1",pool="hung"}', values: 5x80 }
      - { series: 'pwqr_completed_total{pid="1",pool="hung"}', values: 0+25x20 500x60 }
    alert_rule_test: *stalled

  - name: A queue must stand, and not merely show in one sample.
    interval: 1m
    input_series:
      - { series: 'pwqr_kind_queued{pid="1",pool="p",kind="burst"}', values: 0 0 0 900 0x10 }
      - { series: 'pwqr_kind_jobs_per_second{pid="1",pool="p",kind="burst"}', values: 10x14 }
      - { series: 'pwqr_kind_queued{pid="1",pool="p",kind="db"}', values: 0 0 0 900x10 }
      - { series: 'pwqr_kind_jobs_per_second{pid="1",pool="p",kind="db"}', values: 10x14 }
    alert_rule_test:
      - { eval_time: 4m, alertname: PwqrJobsWaiting }
      - eval_time: 7m
        alertname: PwqrJobsWaiting
        exp_alerts:
          - exp_labels: { pid: "1", pool: p, kind: db }
            exp_annotations:
              summary: Over ten seconds of db jobs have been queued in pool p for two minutes.
              next: pwqrctl why 1

  - name: Each of the other alerts fires.
    interval: 1m
    input_series:
      - { series: 'pwqr_up{pid="1"}', values: 0x10 }
      - { series: 'pwqr_oldest_job_seconds{pid="2",pool="p"}', values: 0+60x10 }
      - { series: 'pwqr_degraded{pid="3",pool="p"}', values: 1x10 }
      - { series: 'pwqr_rejected_total{pid="4",pool="p"}', values: 0+5x10 }
      - { series: 'pwqr_submitted_total{pid="4",pool="p"}', values: 0+100x10 }
      - { series: 'pwqr_kind_expired_total{pid="5",pool="p",kind="db"}', values: 0+5x10 }
      - { series: 'pwqr_kind_started_total{pid="5",pool="p",kind="db"}', values: 100x10 }
      - { series: 'pwqr_kind_expired_total{pid="6",pool="p",kind="db"}', values: 0+5x10 }
      - { series: 'pwqr_kind_started_total{pid="6",pool="p",kind="db"}', values: 0+1000x10 }
    promql_expr_test:
      - expr: count by (alertname, pid) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - { labels: '{alertname="PwqrProcessNotAnswering",pid="1"}', value: 1 }
          - { labels: '{alertname="PwqrJobTooOld",pid="2"}', value: 1 }
          - { labels: '{alertname="PwqrDegraded",pid="3"}', value: 1 }
          - { labels: '{alertname="PwqrRejectingJobs",pid="4"}', value: 1 }
          - { labels: '{alertname="PwqrJobsExpiring",pid="5"}', value: 1 }

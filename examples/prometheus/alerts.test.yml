# promtool test rules alerts.test.yml
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'starling_service_running_tasks{service="web"}', values: "3 2+0x20" }
      - { series: 'starling_service_desired_tasks{service="web"}', values: "3+0x21" }
      - { series: 'starling_service_state{service="web",state="progressing"}', values: "_ 1+0x20" }
      - { series: 'swarm_manager_leader{instance="a"}', values: "1+0x21" }
      - { series: 'swarm_manager_leader{instance="b"}', values: "0+0x21" }
      - { series: 'swarm_manager_nodes{instance="a",state="down"}', values: "2+0x21" }
      - { series: 'swarm_manager_nodes{instance="b",state="down"}', values: "2+0x21" }
    alert_rule_test:
      - { eval_time: 5m, alertname: StarlingServiceDegraded, exp_alerts: [] }
      - eval_time: 15m
        alertname: StarlingServiceDegraded
        exp_alerts:
          - exp_labels: { service: web, severity: warning }
            exp_annotations: { summary: "web runs fewer tasks than it wants." }
      - eval_time: 15m
        alertname: StarlingNodeDown
        exp_alerts:
          - exp_labels: { instance: a, state: down, severity: warning }
            exp_annotations: { summary: "2 of the nodes are down." }
  - name: a completed job, an idle cron job and a service that has ended are silent
    interval: 1m
    input_series:
      - { series: 'starling_service_state{service="migrate",state="complete"}', values: "1+0x21" }
      - { series: 'starling_service_needs_attention{service="migrate"}', values: "0+0x21" }
      - { series: 'starling_service_running_tasks{service="migrate"}', values: "0+0x21" }
      - { series: 'starling_service_desired_tasks{service="migrate"}', values: "1+0x21" }
      - { series: 'starling_job_last_success_seconds{service="migrate"}', values: "9+0x21" }
      - { series: 'starling_job_last_failure_seconds{service="migrate"}', values: "0+0x21" }
      - { series: 'starling_job_overdue{service="migrate"}', values: "0+0x21" }
      - { series: 'starling_service_state{service="nightly",state="scheduled"}', values: "1+0x21" }
      - { series: 'starling_service_needs_attention{service="nightly"}', values: "0+0x21" }
      - { series: 'starling_service_running_tasks{service="nightly"}', values: "0+0x21" }
      - { series: 'starling_service_desired_tasks{service="nightly"}', values: "1+0x21" }
      - { series: 'starling_job_last_success_seconds{service="nightly"}', values: "0+0x21" }
      - { series: 'starling_job_last_failure_seconds{service="nightly"}', values: "0+0x21" }
      - { series: 'starling_job_overdue{service="nightly"}', values: "0+0x21" }
      - { series: 'starling_service_state{service="once",state="complete"}', values: "1+0x21" }
      - { series: 'starling_service_needs_attention{service="once"}', values: "0+0x21" }
      - { series: 'starling_service_running_tasks{service="once"}', values: "0+0x21" }
      - { series: 'starling_service_desired_tasks{service="once"}', values: "1+0x21" }
    promql_expr_test:
      - expr: count by (alertname, service) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples: []
  - name: a failed run fires until one succeeds, and an overdue one until it begins
    interval: 1m
    input_series:
      - { series: 'starling_job_last_success_seconds{service="backup"}', values: "1+0x9 600+0x10" }
      - { series: 'starling_job_last_failure_seconds{service="backup"}', values: "2+0x20" }
      - { series: 'starling_job_overdue{service="report"}', values: "1+0x9 0+0x10" }
    promql_expr_test:
      - expr: count by (alertname, service) (ALERTS{alertstate="firing"})
        eval_time: 5m
        exp_samples:
          - { labels: '{alertname="StarlingJobFailed",service="backup"}', value: 1 }
          - { labels: '{alertname="StarlingJobOverdue",service="report"}', value: 1 }
      - expr: count by (alertname, service) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples: []
  - name: each trouble of a service has its rule
    interval: 1m
    input_series:
      - { series: 'starling_service_state{service="loop",state="crash-looping"}', values: "1+0x21" }
      - { series: 'starling_service_needs_attention{service="loop"}', values: "1+0x21" }
      - { series: 'starling_service_running_tasks{service="loop"}', values: "0+0x21" }
      - { series: 'starling_service_desired_tasks{service="loop"}', values: "1+0x21" }
      - { series: 'starling_service_state{service="paused",state="failed"}', values: "1+0x21" }
      - { series: 'starling_service_needs_attention{service="paused"}', values: "1+0x21" }
      - { series: 'starling_service_running_tasks{service="paused"}', values: "1+0x21" }
      - { series: 'starling_service_desired_tasks{service="paused"}', values: "2+0x21" }
      - { series: 'starling_service_state{service="undone",state="rolled-back"}', values: "1+0x21" }
      - { series: 'starling_service_needs_attention{service="undone"}', values: "1+0x21" }
      - { series: 'starling_service_running_tasks{service="undone"}', values: "2+0x21" }
      - { series: 'starling_service_desired_tasks{service="undone"}', values: "2+0x21" }
      - { series: 'starling_service_state{service="nowhere",state="waiting"}', values: "1+0x21" }
      - { series: 'starling_service_needs_attention{service="nowhere"}', values: "1+0x21" }
      - { series: 'starling_service_running_tasks{service="nowhere"}', values: "0+0x21" }
      - { series: 'starling_service_desired_tasks{service="nowhere"}', values: "0+0x21" }
    promql_expr_test:
      - expr: count by (alertname, service) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - { labels: '{alertname="StarlingServiceCrashLooping",service="loop"}', value: 1 }
          - { labels: '{alertname="StarlingServiceFailed",service="paused"}', value: 1 }
          - { labels: '{alertname="StarlingUpdateRolledBack",service="undone"}', value: 1 }
          - { labels: '{alertname="StarlingServiceBlocked",service="nowhere"}', value: 1 }
  - name: trouble with data or backups fires after half an hour
    interval: 1m
    input_series:
      - { series: 'starling_service_state{service="db",state="converged"}', values: "1+0x40" }
      - { series: 'starling_service_needs_attention{service="db"}', values: "1+0x40" }
      - { series: 'starling_service_state{service="web",state="converged"}', values: "1+0x40" }
      - { series: 'starling_service_needs_attention{service="web"}', values: "0+0x40" }
      - { series: 'starling_cluster_backup_needs_attention{instance="a"}', values: "1+0x40" }
      - { series: 'starling_cluster_backup_needs_attention{instance="b"}', values: "0+0x40" }
    promql_expr_test:
      - expr: count by (alertname, service, instance) (ALERTS{alertstate="firing"})
        eval_time: 25m
        exp_samples: []
      - expr: count by (alertname, service, instance) (ALERTS{alertstate="firing"})
        eval_time: 35m
        exp_samples:
          - { labels: '{alertname="StarlingServiceDataAtRisk",service="db"}', value: 1 }
          - { labels: '{alertname="StarlingClusterBackupFailing",instance="a"}', value: 1 }

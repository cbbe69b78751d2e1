# promtool test rules alerts.test.yml
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'starling_service_running_tasks{service="web"}', values: "3 2+0x20" }
      - { series: 'starling_service_desired_tasks{service="web"}', values: "3+0x21" }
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

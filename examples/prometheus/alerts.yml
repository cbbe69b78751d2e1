# Alert rules for the metrics of `swarmd --listen-metrics`.
groups:
  - name: starling
    rules:
      - alert: StarlingNoLeader
        expr: starling_raft_has_leader == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} knows no leader. Tasks keep running, but nothing can change."
      - alert: StarlingManagerUnreachable
        expr: (starling_raft_members - starling_raft_reachable_members > 0) and swarm_manager_leader == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The leader cannot reach {{ $value }} of the managers."
      - alert: StarlingManagerLocked
        expr: starling_node_state{state="locked"} == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is waiting for its unlock key."
      - alert: StarlingLeaderFlapping
        expr: increase(starling_raft_leader_changes_total[15m]) > 3
        labels: { severity: warning }
        annotations:
          summary: "The leader keeps changing. Check the managers' network, disks and load."
      - alert: StarlingNodeDown
        expr: swarm_manager_nodes{state="down"} > 0 and ignoring(state) swarm_manager_leader == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} of the nodes are down."
      - alert: StarlingServiceDegraded
        expr: starling_service_running_tasks < starling_service_desired_tasks
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.service }} runs fewer tasks than it wants."
      - alert: StarlingCertificateNotRenewed
        expr: |
          starling_certificate_not_after_seconds - time()
            < 0.1 * (starling_certificate_not_after_seconds - starling_certificate_not_before_seconds)
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "The certificate of {{ $labels.instance }} is in the last tenth of its life."
      - alert: StarlingSlowCommits
        expr: histogram_quantile(0.99, rate(swarm_raft_transaction_latency_seconds_bucket[5m])) > 0.5
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Writes are slow. Check the managers' disks and the network between them."
      - alert: StarlingDiskNearlyFull
        expr: starling_state_dir_free_bytes < 1e9
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has under 1 GB left for its state."

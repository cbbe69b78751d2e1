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
      # Every job has a starling_job_overdue series, so "unless" leaves jobs to their own rules.
      - alert: StarlingServiceDegraded
        expr: |
          starling_service_running_tasks < starling_service_desired_tasks
            and ignoring(state) starling_service_state{state=~"progressing|waiting|held"}
            unless starling_job_overdue
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.service }} runs fewer tasks than it wants."
      - alert: StarlingServiceBlocked
        expr: starling_service_state{state="waiting"} and ignoring(state) starling_service_needs_attention == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.service }} cannot start: no node fits it, or what it needs has failed."
      - alert: StarlingServiceCrashLooping
        expr: starling_service_state{state="crash-looping"} unless ignoring(state) starling_job_overdue
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.service }} keeps restarting."
      - alert: StarlingServiceFailed
        expr: starling_service_state{state="failed"} unless ignoring(state) starling_job_overdue
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.service }} has a failed update, or a failed task that may not restart."
      - alert: StarlingUpdateRolledBack
        expr: starling_service_state{state="rolled-back"}
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.service }} was rolled back, because its update failed."
      - alert: StarlingJobFailed
        expr: starling_job_last_failure_seconds > starling_job_last_success_seconds
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.service }} has failed, and has not succeeded since."
      - alert: StarlingJobOverdue
        expr: starling_job_overdue == 1
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.service }} is due to run, but its last run has not ended."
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
      - alert: StarlingServiceDataAtRisk
        expr: starling_service_state{state="converged"} and ignoring(state) starling_service_needs_attention == 1
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.service }} runs, but its volumes, its backups or a task on a paused node need attention. Run swarmctl service explain."
      - alert: StarlingClusterBackupFailing
        expr: starling_cluster_backup_needs_attention == 1
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "The cluster's backup has failed or is overdue. Run swarmctl doctor."
      - alert: StarlingDiskNearlyFull
        expr: starling_state_dir_free_bytes < 1e9
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has under 1 GB left for its state."

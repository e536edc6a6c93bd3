groups:
  - name: fanward
    rules:
      - alert: FanwardDown
        expr: up{job=~".*fanward.*"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The sensor on {{ $labels.instance }} does not answer, so nothing may be denied there."
      - alert: FanwardAbsent
        expr: absent(up{job=~".*fanward.*"})
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Prometheus knows of no sensor.
      # A replacement's counters start again, so an increase may not show.
      - alert: FanwardReplaced
        expr: sum without (kind) (fanward_faults_total) > 0 and time() - process_start_time_seconds < 600
        labels: {severity: critical}
        annotations:
          summary: "The sensor on {{ $labels.instance }} has crashed or stalled; `fanward incidents` says how."
      - alert: FanwardEventsLost
        expr: increase(fanward_events_lost_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The sensor on {{ $labels.instance }} has lost events at the stage {{ $labels.stage }}."
      # The second half catches a container that was armed late, between two scrapes.
      - alert: FanwardContainerUnguarded
        expr: >
          sum without (mode, state) (fanward_containers{state="unguarded"}) > 0
          or sum without (outcome) (increase(fanward_armings_total{outcome="unguarded"}[5m])) > 0
        labels: {severity: critical}
        annotations:
          summary: "A container on {{ $labels.instance }} runs, or has just run, without its rules."
      - alert: FanwardContainerUnidentified
        expr: fanward_unidentified_containers > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "No known engine claims a container on {{ $labels.instance }}, so it is not guarded; `fanward status` says what to do."
      - alert: FanwardDenials
        expr: sum without (operation) (increase(fanward_incidents_total{action="deny"}[5m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "Opens were denied on {{ $labels.instance }}; `fanward incidents` lists them."
      - alert: FanwardComplianceRegressed
        expr: increase(fanward_compliance_regressions_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A compliance check that passed on {{ $labels.instance }} now fails."
      # An old kernel degrades the other features for good.
      - alert: FanwardDegraded
        expr: fanward_degraded{feature!~"audit|changes"} > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The feature {{ $labels.feature }} is degraded on {{ $labels.instance }}; `fanward status` says why."

# For `promtool test rules`: each alert is silent at first, and then fires.
rule_files: [../../dashboards/prometheus/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - series: 'up{job="fanward", instance="a"}'
        values: 1x4 0x4
      - series: 'up{job="other", instance="b"}'
        values: 0x9
    alert_rule_test:
      - {alertname: FanwardDown, eval_time: 5m}
      - alertname: FanwardDown
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical, job: fanward, instance: a}
            exp_annotations: {summary: "The sensor on a does not answer, so nothing may be denied there."}
  - interval: 1m
    input_series:
      - series: 'up{job="fanward", instance="a"}'
        values: 1x4 stale
    alert_rule_test:
      - {alertname: FanwardAbsent, eval_time: 8m}
      - alertname: FanwardAbsent
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "Prometheus knows of no sensor."}
  - interval: 1m
    input_series:
      - series: 'fanward_faults_total{job="fanward", instance="a", kind="crashed"}'
        values: 0x4 1x14
      - series: 'process_start_time_seconds{job="fanward", instance="a"}'
        values: 0x4 300x14
    alert_rule_test:
      - {alertname: FanwardReplaced, eval_time: 4m}
      - {alertname: FanwardReplaced, eval_time: 16m}
      - alertname: FanwardReplaced
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, job: fanward, instance: a}
            exp_annotations: {summary: "The sensor on a has crashed or stalled; `fanward incidents` says how."}
  - interval: 1m
    input_series:
      - series: 'fanward_events_lost_total{job="fanward", instance="a", stage="gate"}'
        values: 3x4 4x4
    alert_rule_test:
      - {alertname: FanwardEventsLost, eval_time: 4m}
      - alertname: FanwardEventsLost
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: fanward, instance: a, stage: gate}
            exp_annotations: {summary: "The sensor on a has lost events at the stage gate."}
  - interval: 1m
    input_series:
      - series: 'fanward_containers{job="fanward", instance="a", mode="protect", state="unguarded"}'
        values: 0x4 1x4
      - series: 'fanward_containers{job="fanward", instance="a", mode="protect", state="armed"}'
        values: 5x9
    alert_rule_test:
      - {alertname: FanwardContainerUnguarded, eval_time: 4m}
      - alertname: FanwardContainerUnguarded
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, job: fanward, instance: a}
            exp_annotations: {summary: "A container on a runs, or has just run, without its rules."}
  - interval: 1m
    input_series:
      - series: 'fanward_armings_total{job="fanward", instance="a", outcome="unguarded"}'
        values: 0x4 1x4
      - series: 'fanward_armings_total{job="fanward", instance="a", outcome="before_start"}'
        values: 0+1x9
    alert_rule_test:
      - {alertname: FanwardContainerUnguarded, eval_time: 4m}
      - alertname: FanwardContainerUnguarded
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, job: fanward, instance: a}
            exp_annotations: {summary: "A container on a runs, or has just run, without its rules."}
  - interval: 1m
    input_series:
      - series: 'fanward_incidents_total{job="fanward", instance="a", action="deny", operation="open"}'
        values: 0x4 2x4
      - series: 'fanward_incidents_total{job="fanward", instance="a", action="violate", operation="open"}'
        values: 0+1x9
    alert_rule_test:
      - {alertname: FanwardDenials, eval_time: 4m}
      - alertname: FanwardDenials
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: fanward, instance: a, action: deny}
            exp_annotations: {summary: "Opens were denied on a; `fanward incidents` lists them."}
  - interval: 1m
    input_series:
      - series: 'fanward_compliance_regressions_total{job="fanward", instance="a"}'
        values: 0x4 1x4
    alert_rule_test:
      - {alertname: FanwardComplianceRegressed, eval_time: 4m}
      - alertname: FanwardComplianceRegressed
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: fanward, instance: a}
            exp_annotations: {summary: "A compliance check that passed on a now fails."}
  - interval: 1m
    input_series:
      - series: 'fanward_degraded{job="fanward", instance="a", feature="sink"}'
        values: 1x12
      - series: 'fanward_degraded{job="fanward", instance="a", feature="audit"}'
        values: 1x12
    alert_rule_test:
      - {alertname: FanwardDegraded, eval_time: 9m}
      - alertname: FanwardDegraded
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, job: fanward, instance: a, feature: sink}
            exp_annotations: {summary: "The feature sink is degraded on a; `fanward status` says why."}
  - interval: 1m
    input_series:
      - series: 'fanward_unidentified_containers{job="fanward", instance="a"}'
        values: 0x4 2x4
    alert_rule_test:
      - {alertname: FanwardContainerUnidentified, eval_time: 5m}
      - alertname: FanwardContainerUnidentified
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, job: fanward, instance: a}
            exp_annotations: {summary: "No known engine claims a container on a, so it is not guarded; `fanward status` says what to do."}

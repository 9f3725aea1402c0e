# Run with `promtool test rules alerts.test.yml`. In each case the buffer "bad" must raise the
# alert, but not at once, and the others must never.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a stall fires, and ends with it
    interval: 1m
    input_series:
      - series: 'pushpace_state{instance="a", buffer="bad", state="stalled"}'
        values: 0 1 1 1 0
      - series: 'pushpace_state{instance="a", buffer="blip", state="stalled"}'
        values: 0 0 1 0 0
    alert_rule_test:
      - {eval_time: 1m, alertname: PushpaceStalled}
      - eval_time: 2m
        alertname: PushpaceStalled
        exp_alerts:
          - exp_labels: {instance: a, buffer: bad, state: stalled, severity: critical}
            exp_annotations: {summary: bad on a has work and finishes none}
      - {eval_time: 4m, alertname: PushpaceStalled}

  - name: saturation fires although it flaps
    interval: 1m
    input_series:
      - series: 'pushpace_state{instance="a", buffer="bad", state="saturated"}'
        values: 1 1 1 0 1 1 1 0 1 1 0x10
      - series: 'pushpace_state{instance="a", buffer="burst", state="saturated"}'
        values: 0 0 0 0 1 1 0x14
    alert_rule_test:
      - {eval_time: 4m, alertname: PushpaceSaturated}
      - eval_time: 7m
        alertname: PushpaceSaturated
        exp_alerts:
          - exp_labels: {instance: a, buffer: bad, state: saturated, severity: warning}
            exp_annotations: {summary: bad on a needs more workers}
      - {eval_time: 15m, alertname: PushpaceSaturated}

  - name: little headroom fires only when it lasts
    interval: 1m
    input_series:
      - series: 'pushpace_state{instance="a", buffer="bad", state="near_saturation"}'
        values: 1x20
      - series: 'pushpace_state{instance="a", buffer="burst", state="near_saturation"}'
        values: 0x9 1x4 0x5
    alert_rule_test:
      - {eval_time: 14m, alertname: PushpaceNearSaturation}
      - eval_time: 15m
        alertname: PushpaceNearSaturation
        exp_alerts:
          - exp_labels: {instance: a, buffer: bad, state: near_saturation, severity: info}
            exp_annotations: {summary: bad on a has little headroom}

  - name: an unreachable target fires
    interval: 1m
    input_series:
      - series: 'pushpace_state{instance="a", buffer="bad", state="target_unreachable"}'
        values: 1x10
      - series: 'pushpace_state{instance="a", buffer="good", state="target_unreachable"}'
        values: 0x10
    alert_rule_test:
      - {eval_time: 4m, alertname: PushpaceTargetUnreachable}
      - eval_time: 5m
        alertname: PushpaceTargetUnreachable
        exp_alerts:
          - exp_labels: {instance: a, buffer: bad, state: target_unreachable, severity: warning}
            exp_annotations: {summary: bad on a has a handler slower than its target}

  - name: lateness counts against each buffer's own quantile
    interval: 1m
    input_series:
      - series: 'pushpace_on_time_ratio{instance="a", buffer="bad"}'
        values: 0.9x16
      - series: 'pushpace_target_quantile_ratio{instance="a", buffer="bad"}'
        values: 0.99x16
      - series: 'pushpace_throughput_per_second{instance="a", buffer="bad"}'
        values: 50x16
      - series: 'pushpace_on_time_ratio{instance="a", buffer="lenient"}'
        values: 0.9x16
      - series: 'pushpace_target_quantile_ratio{instance="a", buffer="lenient"}'
        values: 0.9x16
      - series: 'pushpace_throughput_per_second{instance="a", buffer="lenient"}'
        values: 50x16
      - series: 'pushpace_on_time_ratio{instance="a", buffer="target removed"}'
        values: 0.5x16
      - series: 'pushpace_target_quantile_ratio{instance="a", buffer="target removed"}'
        values: 0.99 0x15
      - series: 'pushpace_throughput_per_second{instance="a", buffer="target removed"}'
        values: 50x16
      - series: 'pushpace_on_time_ratio{instance="a", buffer="ended"}'
        values: 0.5x16
      - series: 'pushpace_target_quantile_ratio{instance="a", buffer="ended"}'
        values: 0.99x16
      - series: 'pushpace_throughput_per_second{instance="a", buffer="ended"}'
        values: 0x16
    alert_rule_test:
      - {eval_time: 9m, alertname: PushpaceMissingTarget}
      - eval_time: 11m
        alertname: PushpaceMissingTarget
        exp_alerts:
          - exp_labels: {instance: a, buffer: bad, severity: warning}
            exp_annotations: {summary: bad on a has 10 times the late items allowed}

  - name: discards and refusals count together
    interval: 1m
    input_series:
      - series: 'pushpace_offered_total{instance="a", buffer="bad"}'
        values: 0+6000x15
      - series: 'pushpace_discarded_total{instance="a", buffer="bad", reason="shed"}'
        values: 0+48x15
      - series: 'pushpace_returned_total{instance="a", buffer="bad", reason="full"}'
        values: 0+48x15
      - series: 'pushpace_offered_total{instance="a", buffer="good"}'
        values: 0+6000x15
      - series: 'pushpace_discarded_total{instance="a", buffer="good", reason="shed"}'
        values: 0+6x15
      - series: 'pushpace_returned_total{instance="a", buffer="good", reason="full"}'
        values: 0x15
      - series: 'pushpace_offered_total{instance="a", buffer="idle"}'
        values: 0x15
      - series: 'pushpace_discarded_total{instance="a", buffer="idle", reason="shed"}'
        values: 0x15
      - series: 'pushpace_returned_total{instance="a", buffer="idle", reason="full"}'
        values: 0x15
    alert_rule_test:
      - {eval_time: 9m, alertname: PushpaceLosingItems}
      - eval_time: 15m
        alertname: PushpaceLosingItems
        exp_alerts:
          - exp_labels: {instance: a, buffer: bad, severity: warning}
            exp_annotations: {summary: bad on a discards or refuses 1.6% of its items}

  - name: every outcome but ok is a failure
    interval: 1m
    input_series:
      - series: 'pushpace_handled_total{instance="a", buffer="bad", outcome="ok"}'
        values: 0+920x15
      - series: 'pushpace_handled_total{instance="a", buffer="bad", outcome="failed"}'
        values: 0+40x15
      - series: 'pushpace_handled_total{instance="a", buffer="bad", outcome="panicked"}'
        values: 0+40x15
      - series: 'pushpace_handled_total{instance="a", buffer="good", outcome="ok"}'
        values: 0+990x15
      - series: 'pushpace_handled_total{instance="a", buffer="good", outcome="failed"}'
        values: 0+10x15
    alert_rule_test:
      - {eval_time: 9m, alertname: PushpaceHandlersFailing}
      - eval_time: 15m
        alertname: PushpaceHandlersFailing
        exp_alerts:
          - exp_labels: {instance: a, buffer: bad, severity: warning}
            exp_annotations: {summary: bad on a fails 8% of its items}

  - name: poor coverage fires only while items flow
    interval: 1m
    input_series:
      - series: 'pushpace_forecast_coverage_ratio{instance="a", buffer="bad", percentile="p90"}'
        values: 0.6x20
      - series: 'pushpace_throughput_per_second{instance="a", buffer="bad"}'
        values: 50x20
      - series: 'pushpace_forecast_coverage_ratio{instance="a", buffer="good", percentile="p90"}'
        values: 0.9x20
      - series: 'pushpace_throughput_per_second{instance="a", buffer="good"}'
        values: 50x20
      - series: 'pushpace_forecast_coverage_ratio{instance="a", buffer="idle", percentile="p90"}'
        values: 0.6x20
      - series: 'pushpace_throughput_per_second{instance="a", buffer="idle"}'
        values: 0x20
    alert_rule_test:
      - {eval_time: 14m, alertname: PushpaceForecastOptimistic}
      - eval_time: 16m
        alertname: PushpaceForecastOptimistic
        exp_alerts:
          - exp_labels: {instance: a, buffer: bad, percentile: p90, severity: info}
            exp_annotations: {summary: bad on a has 60% of its items within the predicted p90}

  - name: source_unreachable fires only when it lasts
    interval: 1m
    input_series:
      - series: 'pushpace_state{instance="a", buffer="bad", state="source_unreachable"}'
        values: 1x3
      - series: 'pushpace_state{instance="a", buffer="good", state="source_unreachable"}'
        values: 0x1 1 0
    alert_rule_test:
      - {eval_time: 1m, alertname: PushpaceSourceUnreachable}
      - eval_time: 2m
        alertname: PushpaceSourceUnreachable
        exp_alerts:
          - exp_labels: {instance: a, buffer: bad, state: source_unreachable, severity: critical}
            exp_annotations: {summary: "bad on a cannot reach its broker"}

  - name: circuit_open fires only when it lasts
    interval: 1m
    input_series:
      - series: 'pushpace_state{instance="a", buffer="bad", state="circuit_open"}'
        values: 1x3
      - series: 'pushpace_state{instance="a", buffer="good", state="circuit_open"}'
        values: 0x1 1 0
    alert_rule_test:
      - {eval_time: 1m, alertname: PushpaceCircuitOpen}
      - eval_time: 2m
        alertname: PushpaceCircuitOpen
        exp_alerts:
          - exp_labels: {instance: a, buffer: bad, state: circuit_open, severity: critical}
            exp_annotations: {summary: "bad on a waits for a dependency that is down"}

  - name: failing fires only when it lasts
    interval: 1m
    input_series:
      - series: 'pushpace_state{instance="a", buffer="bad", state="failing"}'
        values: 1x3
      - series: 'pushpace_state{instance="a", buffer="good", state="failing"}'
        values: 0x1 1 0
    alert_rule_test:
      - {eval_time: 1m, alertname: PushpaceFailing}
      - eval_time: 2m
        alertname: PushpaceFailing
        exp_alerts:
          - exp_labels: {instance: a, buffer: bad, state: failing, severity: critical}
            exp_annotations: {summary: "bad on a fails over a quarter of its items"}

  - name: paused fires only when it lasts
    interval: 1m
    input_series:
      - series: 'pushpace_state{instance="a", buffer="bad", state="paused"}'
        values: 1x31
      - series: 'pushpace_state{instance="a", buffer="good", state="paused"}'
        values: 0x29 1 0
    alert_rule_test:
      - {eval_time: 29m, alertname: PushpacePaused}
      - eval_time: 30m
        alertname: PushpacePaused
        exp_alerts:
          - exp_labels: {instance: a, buffer: bad, state: paused, severity: warning}
            exp_annotations: {summary: "bad on a has been left paused"}

  - name: falling_behind fires only when it lasts
    interval: 1m
    input_series:
      - series: 'pushpace_state{instance="a", buffer="bad", state="falling_behind"}'
        values: 1x6
      - series: 'pushpace_state{instance="a", buffer="good", state="falling_behind"}'
        values: 0x4 1 0
    alert_rule_test:
      - {eval_time: 4m, alertname: PushpaceFallingBehind}
      - eval_time: 5m
        alertname: PushpaceFallingBehind
        exp_alerts:
          - exp_labels: {instance: a, buffer: bad, state: falling_behind, severity: warning}
            exp_annotations: {summary: "bad on a falls behind although its workers are free"}

  - name: throttled fires only when it lasts
    interval: 1m
    input_series:
      - series: 'pushpace_state{instance="a", buffer="bad", state="throttled"}'
        values: 1x16
      - series: 'pushpace_state{instance="a", buffer="good", state="throttled"}'
        values: 0x14 1 0
    alert_rule_test:
      - {eval_time: 14m, alertname: PushpaceThrottled}
      - eval_time: 15m
        alertname: PushpaceThrottled
        exp_alerts:
          - exp_labels: {instance: a, buffer: bad, state: throttled, severity: info}
            exp_annotations: {summary: "bad on a is held back by its dependency"}

  - name: source errors fire only when they go on
    interval: 1m
    input_series:
      - series: 'pushpace_source_errors_total{instance="a", buffer="bad"}'
        values: 0+6x30
      - series: 'pushpace_source_errors_total{instance="a", buffer="good"}'
        values: 0 0 0 1x27
    alert_rule_test:
      - {eval_time: 9m, alertname: PushpaceSourceErrors}
      - eval_time: 14m
        alertname: PushpaceSourceErrors
        exp_alerts:
          - exp_labels: {instance: a, buffer: bad, severity: warning}
            exp_annotations: {summary: "bad on a has calls to its broker failing"}

  - name: a lost settlement fires
    interval: 1m
    input_series:
      - series: 'pushpace_source_settled_total{instance="a", buffer="bad", verdict="error"}'
        values: 0 0 0 4x27
      - series: 'pushpace_source_settled_total{instance="a", buffer="good", verdict="error"}'
        values: 0x30
    alert_rule_test:
      - {eval_time: 2m, alertname: PushpaceSettlementsLost}
      - eval_time: 4m
        alertname: PushpaceSettlementsLost
        exp_alerts:
          - exp_labels: {instance: a, buffer: bad, verdict: error, severity: warning}
            exp_annotations: {summary: "bad on a gave up settlements, so messages will be repeated"}

  - name: a new dead letter fires, and old ones do not
    interval: 1m
    input_series:
      - series: 'pushpace_source_settled_total{instance="a", buffer="bad", verdict="dead_lettered"}'
        values: 0 0 0 4x27
      - series: 'pushpace_source_settled_total{instance="a", buffer="good", verdict="dead_lettered"}'
        values: 9x30
    alert_rule_test:
      - {eval_time: 2m, alertname: PushpaceDeadLetters}
      - eval_time: 4m
        alertname: PushpaceDeadLetters
        exp_alerts:
          - exp_labels: {instance: a, buffer: bad, verdict: dead_lettered, severity: warning}
            exp_annotations: {summary: "bad on a has dead-lettered messages"}

  - name: lag fires only when it lasts
    interval: 1m
    input_series:
      - series: 'pushpace_source_lag_seconds{instance="a", buffer="bad"}'
        values: 400x30
      - series: 'pushpace_source_lag_seconds{instance="a", buffer="good"}'
        values: 0 400 400 20x27
    alert_rule_test:
      - {eval_time: 9m, alertname: PushpaceLagging}
      - eval_time: 14m
        alertname: PushpaceLagging
        exp_alerts:
          - exp_labels: {instance: a, buffer: bad, severity: warning}
            exp_annotations: {summary: "bad on a is over five minutes behind"}

  - name: an end by an error fires until the buffer is built again
    interval: 1m
    input_series:
      - series: 'pushpace_ended_by_error{instance="a", buffer="bad"}'
        values: 0 1x60 0
      - series: 'pushpace_ended_by_error{instance="a", buffer="good"}'
        values: 0x62
    alert_rule_test:
      - {eval_time: 0m, alertname: PushpaceEndedByError}
      - eval_time: 60m
        alertname: PushpaceEndedByError
        exp_alerts:
          - exp_labels: {instance: a, buffer: bad, severity: critical}
            exp_annotations: {summary: "bad on a has ended with an error"}
      - {eval_time: 62m, alertname: PushpaceEndedByError}

  - name: absence fires for a close or a lost process, but not for a deploy or a short job
    interval: 1m
    input_series:
      - series: 'pushpace_open_buffers{job="j", instance="a", buffer="bad"}'
        values: 1x60 0x30
      - series: 'pushpace_open_buffers{job="j", instance="a", buffer="gone"}'
        values: 1x60 stale
      - series: 'pushpace_open_buffers{job="j", instance="a", buffer="deployed"}'
        values: 1x60 stale
      - series: 'pushpace_open_buffers{job="j", instance="b", buffer="deployed"}'
        values: _x63 1x30
      - series: 'pushpace_open_buffers{job="j", instance="a", buffer="replay"}'
        values: _x50 1x10 0x30
    alert_rule_test:
      - {eval_time: 64m, alertname: PushpaceAbsent}
      - eval_time: 70m
        alertname: PushpaceAbsent
        exp_alerts:
          - exp_labels: {job: j, buffer: bad, severity: critical}
            exp_annotations: {summary: "bad is no longer open on any replica of j"}
          - exp_labels: {job: j, buffer: gone, severity: critical}
            exp_annotations: {summary: "gone is no longer open on any replica of j"}

  - name: the first lost message fires, as does a later one, and an old one does not
    interval: 1m
    input_series:
      - series: 'pushpace_source_lost_total{instance="a", buffer="bad", reason="trimmed"}'
        values: _x5 1x34 2x10
    alert_rule_test:
      - {eval_time: 4m, alertname: PushpaceMessagesLost}
      - eval_time: 6m
        alertname: PushpaceMessagesLost
        exp_alerts: &lost
          - exp_labels: {instance: a, buffer: bad, reason: trimmed, severity: critical}
            exp_annotations: {summary: "the broker of bad has dropped messages unhandled: trimmed"}
      - {eval_time: 30m, alertname: PushpaceMessagesLost}
      - {eval_time: 41m, alertname: PushpaceMessagesLost, exp_alerts: *lost}

  - name: an item that stays stuck fires
    interval: 1m
    input_series:
      - series: 'pushpace_stuck_seconds{instance="a", buffer="bad"}'
        values: 0+60x10
      - series: 'pushpace_stuck_seconds{instance="a", buffer="retries"}'
        values: 12x10
    alert_rule_test:
      - {eval_time: 5m, alertname: PushpaceStuck}
      - eval_time: 6m
        alertname: PushpaceStuck
        exp_alerts:
          - exp_labels: {instance: a, buffer: bad, severity: warning}
            exp_annotations: {summary: bad on a has an item that is stuck}

  - name: an old item fires
    interval: 1m
    input_series:
      - series: 'pushpace_oldest_unfinished_age_seconds{instance="a", buffer="bad"}'
        values: 1200x10
      - series: 'pushpace_oldest_unfinished_age_seconds{instance="a", buffer="blip"}'
        values: 0 0 0 1200 1260 1320 0x4
    alert_rule_test:
      - {eval_time: 4m, alertname: PushpaceOldMessage}
      - eval_time: 5m
        alertname: PushpaceOldMessage
        exp_alerts:
          - exp_labels: {instance: a, buffer: bad, severity: warning}
            exp_annotations: {summary: bad on a has an item unfinished after 20m 0s}

  - name: a backlog that will not go fires
    interval: 1m
    input_series:
      - series: 'pushpace_time_to_catch_up_seconds{instance="a", buffer="bad"}'
        values: 1000000000x20
      - series: 'pushpace_time_to_catch_up_seconds{instance="a", buffer="shrinking"}'
        values: 4000-60x20
    alert_rule_test:
      - {eval_time: 14m, alertname: PushpaceNotCatchingUp}
      - eval_time: 15m
        alertname: PushpaceNotCatchingUp
        exp_alerts:
          - exp_labels: {instance: a, buffer: bad, severity: warning}
            exp_annotations: {summary: bad on a will not catch up within an hour}

  - name: a prediction far over the target fires
    interval: 1m
    input_series:
      - series: 'pushpace_predicted_end_to_end_time_seconds{instance="a", buffer="bad", percentile="p50"}'
        values: 3x10
      - series: 'pushpace_target_seconds{instance="a", buffer="bad"}'
        values: 1x10
      - series: 'pushpace_predicted_end_to_end_time_seconds{instance="a", buffer="fine", percentile="p50"}'
        values: 1x10
      - series: 'pushpace_target_seconds{instance="a", buffer="fine"}'
        values: 1x10
      - series: 'pushpace_predicted_end_to_end_time_seconds{instance="a", buffer="aimless", percentile="p50"}'
        values: 3x10
      - series: 'pushpace_target_seconds{instance="a", buffer="aimless"}'
        values: 0x10
    alert_rule_test:
      - {eval_time: 4m, alertname: PushpaceWillMissTarget}
      - eval_time: 5m
        alertname: PushpaceWillMissTarget
        exp_alerts:
          - exp_labels: {instance: a, buffer: bad, severity: warning}
            exp_annotations: {summary: bad on a predicts 3 times its target for a message published now}

  - name: a publisher's slow clock is no lag
    interval: 1m
    input_series:
      - series: 'pushpace_source_lag_seconds{instance="a", buffer="bad"}'
        values: 400x15
      - series: 'pushpace_clock_skew_seconds{instance="a", buffer="bad"}'
        values: 0x15
      - series: 'pushpace_source_lag_seconds{instance="a", buffer="skewed"}'
        values: 400x15
      - series: 'pushpace_clock_skew_seconds{instance="a", buffer="skewed"}'
        values: 399x15
    alert_rule_test:
      - {eval_time: 9m, alertname: PushpaceLagging}
      - eval_time: 10m
        alertname: PushpaceLagging
        exp_alerts:
          - exp_labels: {instance: a, buffer: bad, severity: warning}
            exp_annotations: {summary: bad on a is over five minutes behind}

# Prometheus alert rules for pushpace buffers. docs/monitoring.md says what to do about each.
#
# Every expression ends in a comparison with a number, which is the one to tune.
groups:
  - name: pushpace
    rules:
      - alert: PushpaceEndedByError
        expr: pushpace_ended_by_error > 0
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.buffer }} on {{ $labels.instance }} has ended with an error"

      # The minutes that it was open in the last six hours, or zero while any replica has it open.
      # A buffer that ran only briefly, such as a replay, raises no alert.
      - alert: PushpaceAbsent
        expr: |
          (
            0 * (sum by (job, buffer) (pushpace_open_buffers) > 0)
              or count_over_time((sum by (job, buffer) (pushpace_open_buffers) > 0)[6h:1m])
          ) > 30
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.buffer }} is no longer open on any replica of {{ $labels.job }}"

      # A reason's series begins with its first loss, which `increase` alone would miss.
      - alert: PushpaceMessagesLost
        expr: |
          (
            (pushpace_source_lost_total unless pushpace_source_lost_total offset 15m)
              or increase(pushpace_source_lost_total[15m])
          ) > 0
        labels:
          severity: critical
        annotations:
          summary: "the broker of {{ $labels.buffer }} has dropped messages unhandled: {{ $labels.reason }}"

      - alert: PushpaceStalled
        expr: pushpace_state{state="stalled"} > 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.buffer }} on {{ $labels.instance }} has work and finishes none"

      - alert: PushpaceSourceUnreachable
        expr: avg_over_time(pushpace_state{state="source_unreachable"}[2m]) > 0.5
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.buffer }} on {{ $labels.instance }} cannot reach its broker"

      - alert: PushpaceCircuitOpen
        expr: avg_over_time(pushpace_state{state="circuit_open"}[2m]) > 0.5
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.buffer }} on {{ $labels.instance }} waits for a dependency that is down"

      - alert: PushpaceFailing
        expr: avg_over_time(pushpace_state{state="failing"}[2m]) > 0.5
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.buffer }} on {{ $labels.instance }} fails over a quarter of its items"

      - alert: PushpacePaused
        expr: avg_over_time(pushpace_state{state="paused"}[2m]) > 0.5
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.buffer }} on {{ $labels.instance }} has been left paused"

      - alert: PushpaceFallingBehind
        expr: avg_over_time(pushpace_state{state="falling_behind"}[2m]) > 0.5
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.buffer }} on {{ $labels.instance }} falls behind although its workers are free"

      - alert: PushpaceThrottled
        expr: avg_over_time(pushpace_state{state="throttled"}[2m]) > 0.5
        for: 15m
        labels:
          severity: info
        annotations:
          summary: "{{ $labels.buffer }} on {{ $labels.instance }} is held back by its dependency"

      - alert: PushpaceSaturated
        expr: avg_over_time(pushpace_state{state="saturated"}[5m]) > 0.5
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.buffer }} on {{ $labels.instance }} needs more workers"

      - alert: PushpaceNearSaturation
        expr: avg_over_time(pushpace_state{state="near_saturation"}[15m]) > 0.5
        for: 15m
        labels:
          severity: info
        annotations:
          summary: "{{ $labels.buffer }} on {{ $labels.instance }} has little headroom"

      - alert: PushpaceTargetUnreachable
        expr: avg_over_time(pushpace_state{state="target_unreachable"}[5m]) > 0.5
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.buffer }} on {{ $labels.instance }} has a handler slower than its target"

      - alert: PushpaceStuck
        expr: pushpace_stuck_seconds > 300
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.buffer }} on {{ $labels.instance }} has an item that is stuck"

      - alert: PushpaceOldMessage
        expr: pushpace_oldest_unfinished_age_seconds > 900
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.buffer }} on {{ $labels.instance }} has an item unfinished after {{ $value | humanizeDuration }}"

      - alert: PushpaceNotCatchingUp
        expr: pushpace_time_to_catch_up_seconds > 3600
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.buffer }} on {{ $labels.instance }} will not catch up within an hour"

      - alert: PushpaceWillMissTarget
        expr: |
          pushpace_predicted_end_to_end_time_seconds{percentile="p50"}
            / ignoring (percentile) (pushpace_target_seconds > 0) > 2
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.buffer }} on {{ $labels.instance }} predicts {{ $value | humanize }} times its target for a message published now"

      # The share of late items, over the share that the target allows.
      - alert: PushpaceMissingTarget
        expr: |
          (1 - avg_over_time((pushpace_on_time_ratio and pushpace_throughput_per_second > 0)[5m:]))
            / (1 - pushpace_target_quantile_ratio) > 3
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.buffer }} on {{ $labels.instance }} has {{ $value | humanize }} times the late items allowed"

      - alert: PushpaceLosingItems
        expr: |
          (
            sum without (reason) (rate(pushpace_discarded_total[5m]))
              + sum without (reason) (rate(pushpace_returned_total[5m]))
          ) / rate(pushpace_offered_total[5m]) > 0.01
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.buffer }} on {{ $labels.instance }} discards or refuses {{ $value | humanizePercentage }} of its items"

      - alert: PushpaceHandlersFailing
        expr: |
          sum without (outcome) (rate(pushpace_handled_total{outcome!="ok"}[5m]))
            / sum without (outcome) (rate(pushpace_handled_total[5m])) > 0.05
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.buffer }} on {{ $labels.instance }} fails {{ $value | humanizePercentage }} of its items"

      - alert: PushpaceSourceErrors
        expr: rate(pushpace_source_errors_total[5m]) > 0.01
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.buffer }} on {{ $labels.instance }} has calls to its broker failing"

      - alert: PushpaceSettlementsLost
        expr: rate(pushpace_source_settled_total{verdict="error"}[5m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.buffer }} on {{ $labels.instance }} gave up settlements, so messages will be repeated"

      - alert: PushpaceDeadLetters
        expr: rate(pushpace_source_settled_total{verdict="dead_lettered"}[5m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.buffer }} on {{ $labels.instance }} has dead-lettered messages"

      - alert: PushpaceLagging
        expr: (pushpace_source_lag_seconds - pushpace_clock_skew_seconds or pushpace_source_lag_seconds) > 300
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.buffer }} on {{ $labels.instance }} is over five minutes behind"

      - alert: PushpaceForecastOptimistic
        expr: |
          avg_over_time((
            pushpace_forecast_coverage_ratio{percentile="p90"}
              and ignoring (percentile) pushpace_throughput_per_second > 0
          )[15m:]) < 0.75
        for: 15m
        labels:
          severity: info
        annotations:
          summary: "{{ $labels.buffer }} on {{ $labels.instance }} has {{ $value | humanizePercentage }} of its items within the predicted p90"

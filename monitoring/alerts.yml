# Prometheus alert rules for pushpace buffers. docs/monitoring.md says what to do about each.
#
# Every expression ends in a comparison with a number, which is the one to tune. `>= 0` inside an
# expression leaves out NaN, which a gauge reads while its value is unknown.
groups:
  - name: pushpace
    rules:
      - alert: PushpaceStalled
        expr: pushpace_state{state="stalled"} > 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.buffer }} on {{ $labels.instance }} has work and finishes none"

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

      # The share of late items, over the share that the target allows.
      - alert: PushpaceMissingTarget
        expr: |
          (1 - avg_over_time((pushpace_on_time_ratio >= 0 and pushpace_throughput_per_second > 0)[5m:]))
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

      - alert: PushpaceForecastOptimistic
        expr: |
          avg_over_time((
            pushpace_forecast_coverage_ratio{percentile="p90"} >= 0
              and ignoring (percentile) pushpace_throughput_per_second > 0
          )[15m:]) < 0.75
        for: 15m
        labels:
          severity: info
        annotations:
          summary: "{{ $labels.buffer }} on {{ $labels.instance }} has {{ $value | humanizePercentage }} of its items within the predicted p90"

# Alerts for Prometheus, on the metrics of `regenfs web` or `regenfs status --prometheus`.
groups:
  - name: regenfs
    rules:
      - alert: RegenfsSilent
        expr: up{job="regenfs"} == 0 or absent(regenfs_can_lose)
        for: 10m
        annotations: {summary: "A pool is not mounted, or does not answer."}
      - alert: RegenfsDataLost
        expr: regenfs_data_lost == 1
        annotations: {summary: "Some data of pool {{ $labels.pool }} cannot be read."}
      - alert: RegenfsNotHealthy
        expr: regenfs_state{state="healthy"} == 0
        for: 15m
        annotations: {summary: "Pool {{ $labels.pool }} is not healthy; `regenfs status` says what to do."}
      - alert: RegenfsWarnings
        expr: regenfs_warnings > 0
        for: 15m
        annotations: {summary: "Pool {{ $labels.pool }} has warnings; `regenfs status` lists them."}
      - alert: RegenfsSpaceLow
        expr: regenfs_free_bytes < 0.1 * (regenfs_used_bytes + regenfs_free_bytes)
        for: 15m
        annotations: {summary: "Less than a tenth of pool {{ $labels.pool }} is free."}
      - alert: RegenfsScrubOverdue
        expr: time() - regenfs_last_scrub_timestamp_seconds > 45 * 86400
        for: 1h
        annotations: {summary: "No scrub of pool {{ $labels.pool }} has ended in 45 days."}
      - alert: RegenfsErrorsRising
        expr: increase(regenfs_backing_corrupt_total[1d]) + increase(regenfs_backing_io_errors_total[1d]) > 0
        annotations: {summary: "{{ $labels.path }} has had errors in the last day."}

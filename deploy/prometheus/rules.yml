# Collectors that share a database report the same series, so rules on those drop the instance.
groups:
  - name: farend
    rules:
      - alert: FarendAlarm
        expr: max by (channel, point, kind, severity) (farend_alarm_open)
        annotations:
          summary: "{{ $labels.kind }} on {{ $labels.channel }} / {{ or $labels.point \"(input)\" }}"

      - alert: FarendCollectorDown
        expr: up{job="farend"} == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "The collector {{ $labels.instance }} or its database does not answer"

      - alert: FarendAlarmsStalled
        expr: farend_alarm_loop_lag_seconds > 15
        labels:
          severity: critical
        annotations:
          summary: "The collector {{ $labels.instance }} has stopped judging alarms"

      - alert: FarendIngestSlow
        expr: histogram_quantile(0.99, rate(farend_ingest_duration_seconds_bucket[5m])) > 2
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "The collector {{ $labels.instance }} takes over 2 s to store a batch"

      - alert: FarendNoticesUndelivered
        expr: max(farend_alarm_notices_waiting) > 0
        for: 5m
        labels:
          severity: major
        annotations:
          summary: "{{ $value }} notices are waiting for a receiver"

      - alert: FarendProbeOverloaded
        expr: max by (channel, point, role) (rate(farend_probe_shed_frames_total[5m])) > 1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "The {{ $labels.role }} probe of {{ $labels.channel }} cannot keep up"

      - alert: FarendDataLost
        expr: max by (channel, point, role) (increase(farend_probe_discarded_items_total[10m])) > 0
        labels:
          severity: warning
        annotations:
          summary: "The {{ $labels.role }} probe of {{ $labels.channel }} has overrun its queue"

      - alert: FarendLinkThin
        expr: max by (channel, point) (farend_profile_adapted) == 1
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "A link of {{ $labels.channel }} / {{ $labels.point }} carries less than its budget"

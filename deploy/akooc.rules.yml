# Example alerts for Prometheus. List this file under rule_files, and scrape status.listen as the job "akooc".
groups:
  - name: akooc
    rules:
      - alert: AkoocUnreachable
        expr: up{job="akooc"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer. Next step: read journalctl -u akooc on the board."

      # Standing by, on the grid or beside gensets that hold every axis, is normal. So is being the spare of another
      # controller. One that a battery limits still regulates, and AkoocEvent names that battery.
      - alert: AkoocNotControlling
        expr: >-
          akooc_healthy == 0
          unless on (instance) akooc_standing_by == 1
          unless on (instance) akooc_limited == 1
          unless on (instance) akooc_event_active{event="another-controller"}
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} is not regulating. Next step: run akooc status for the reason."

      - alert: AkoocEvent
        expr: akooc_event_advice{level!="normal"}
        for: 30s
        labels: { severity: "{{ $labels.level }}" }
        annotations:
          summary: "{{ $labels.event }} {{ $labels.der }}: {{ $labels.cause }} Next step: {{ $labels.next_step }}"

      # A short event falls between two scrapes, but is counted. "trial" is a test for an unlisted source, which any
      # load that ramps sets off.
      - alert: AkoocEventRecurs
        expr: increase(akooc_events_total{event!~"grid-tied|trial"}[1h]) > 10
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.event }} keeps recurring. Next step: the status page has its cause."

      # An internal error ends the process within seconds, so it shows here.
      - alert: AkoocRestarts
        expr: changes(process_start_time_seconds{job="akooc"}[30m]) > 2
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} keeps restarting. Next step: read journalctl -u akooc on the board."

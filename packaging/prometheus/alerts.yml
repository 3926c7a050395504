# Alert rules for Carom. Name this file under rule_files in prometheus.yml, and scrape the routers in a job named carom.
groups:
  - name: carom
    rules:
      - alert: CaromDown
        expr: up{job="carom"} == 0 or carom_ready == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer, or does not forward"
      - alert: CaromProblem
        expr: carom_problem == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has the problem {{ $labels.name }}: carom status gives the cure"
      - alert: CaromBGPNeighborDown
        expr: carom_bgp_neighbor_up == 0 unless on (instance, neighbor) carom_bgp_neighbor_disabled == 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} has no BGP session with {{ $labels.neighbor }}"
      - alert: CaromBGPNeighborFlaps
        expr: increase(carom_bgp_neighbor_flaps_total[30m]) > 3
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} keeps losing its BGP session with {{ $labels.neighbor }}"
      - alert: CaromBGPNearPrefixLimit
        expr: >
          carom_bgp_neighbor_prefixes{table="received"}
          > on (instance, neighbor, family) (0.9 * carom_bgp_neighbor_prefix_limit > 0)
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.neighbor }} has sent {{ $labels.instance }} over 90% of its limit for {{ $labels.family }}"
      - alert: CaromBGPMalformedUpdates
        expr: increase(carom_bgp_neighbor_malformed_updates_total[15m]) > 0
        labels: { severity: info }
        annotations:
          summary: "{{ $labels.neighbor }} sends {{ $labels.instance }} malformed UPDATEs"
      - alert: CaromRPKINotValidating
        expr: sum by (instance) (carom_rpki_records) == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} has no RPKI records, so it takes invalid routes"
      - alert: CaromBFDSessionDown
        expr: carom_bfd_up == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has no BFD session with {{ $labels.peer }}"
      - alert: CaromQueueOverruns
        expr: sum by (instance) (rate(carom_queue_overruns_total[2m])) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} loses packets because its workers cannot keep up"
      - alert: CaromLeftDrained
        expr: carom_drained == 1
        for: 4h
        labels: { severity: info }
        annotations:
          summary: "{{ $labels.instance }} is still drained: run carom undrain"

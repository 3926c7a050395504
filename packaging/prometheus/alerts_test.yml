# For `promtool test rules`. Each case has one series that must alert, and one that must not.
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="carom",instance="r"}', values: 0x10 }
      - { series: 'up{job="carom",instance="s"}', values: 1x10 }
    alert_rule_test:
      - alertname: CaromDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: { instance: r, job: carom, severity: critical }
            exp_annotations: { summary: "r does not answer, or does not forward" }
  - interval: 1m
    input_series:
      - { series: 'carom_problem{instance="r",name="rpki-cache:c"}', values: 1x10 }
      - { series: 'carom_problem{instance="r",name="bgp-leak"}', values: 0x10 }
    alert_rule_test:
      - alertname: CaromProblem
        eval_time: 6m
        exp_alerts:
          - exp_labels: { instance: r, name: "rpki-cache:c", severity: warning }
            exp_annotations: { summary: "r has the problem rpki-cache:c: carom status gives the cure" }
  - interval: 1m
    input_series:
      - { series: 'carom_bgp_neighbor_up{instance="r",neighbor="a"}', values: 0x10 }
      - { series: 'carom_bgp_neighbor_up{instance="r",neighbor="b"}', values: 0x10 }
      - { series: 'carom_bgp_neighbor_disabled{instance="r",neighbor="b"}', values: 1x10 }
    alert_rule_test:
      - alertname: CaromBGPNeighborDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: { instance: r, neighbor: a, severity: critical }
            exp_annotations: { summary: "r has no BGP session with a" }
  - interval: 1m
    input_series:
      - { series: 'carom_bgp_neighbor_flaps_total{instance="r",neighbor="a"}', values: 0+1x10 }
      - { series: 'carom_bgp_neighbor_flaps_total{instance="r",neighbor="b"}', values: 9x5 10x5 }
    alert_rule_test:
      - alertname: CaromBGPNeighborFlaps
        eval_time: 10m
        exp_alerts:
          - exp_labels: { instance: r, neighbor: a, severity: warning }
            exp_annotations: { summary: "r keeps losing its BGP session with a" }
  - interval: 1m
    input_series:
      - { series: 'carom_bgp_neighbor_prefixes{instance="r",neighbor="a",family="f",table="received"}', values: 95x20 }
      - { series: 'carom_bgp_neighbor_prefix_limit{instance="r",neighbor="a",family="f"}', values: 100x20 }
      - { series: 'carom_bgp_neighbor_prefixes{instance="r",neighbor="b",family="f",table="received"}', values: 95x20 }
      - { series: 'carom_bgp_neighbor_prefix_limit{instance="r",neighbor="b",family="f"}', values: 0x20 }
    alert_rule_test:
      - alertname: CaromBGPNearPrefixLimit
        eval_time: 11m
        exp_alerts:
          - exp_labels: { instance: r, neighbor: a, family: f, severity: warning }
            exp_annotations: { summary: "a has sent r over 90% of its limit for f" }
  - interval: 1m
    input_series:
      - { series: 'carom_bgp_neighbor_malformed_updates_total{instance="r",neighbor="a"}', values: 0 0 1x5 }
      - { series: 'carom_bgp_neighbor_malformed_updates_total{instance="r",neighbor="b"}', values: 4x7 }
    alert_rule_test:
      - alertname: CaromBGPMalformedUpdates
        eval_time: 5m
        exp_alerts:
          - exp_labels: { instance: r, neighbor: a, severity: info }
            exp_annotations: { summary: "a sends r malformed UPDATEs" }
  - interval: 1m
    input_series:
      - { series: 'carom_rpki_records{instance="r",cache="a"}', values: 0x10 }
      - { series: 'carom_rpki_records{instance="s",cache="a"}', values: 0x10 }
      - { series: 'carom_rpki_records{instance="s",cache="b"}', values: 7x10 }
    alert_rule_test:
      - alertname: CaromRPKINotValidating
        eval_time: 6m
        exp_alerts:
          - exp_labels: { instance: r, severity: critical }
            exp_annotations: { summary: "r has no RPKI records, so it takes invalid routes" }
  - interval: 1m
    input_series:
      - { series: 'carom_bfd_up{instance="r",peer="a"}', values: 0x10 }
      - { series: 'carom_bfd_up{instance="r",peer="b"}', values: 1 1 0 1 }
    alert_rule_test:
      - alertname: CaromBFDSessionDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: { instance: r, peer: a, severity: warning }
            exp_annotations: { summary: "r has no BFD session with a" }
  - interval: 1m
    input_series:
      - { series: 'carom_queue_overruns_total{instance="r"}', values: 0+9x10 }
      - { series: 'carom_queue_overruns_total{instance="s"}', values: 0 9x10 }
    alert_rule_test:
      - alertname: CaromQueueOverruns
        eval_time: 8m
        exp_alerts:
          - exp_labels: { instance: r, severity: warning }
            exp_annotations: { summary: "r loses packets because its workers cannot keep up" }
  - interval: 1m
    input_series:
      - { series: 'carom_drained{instance="r"}', values: 1x300 }
      - { series: 'carom_drained{instance="s"}', values: 0x200 1x100 }
    alert_rule_test:
      - alertname: CaromLeftDrained
        eval_time: 5h
        exp_alerts:
          - exp_labels: { instance: r, severity: info }
            exp_annotations: { summary: "r is still drained: run carom undrain" }

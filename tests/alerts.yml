# Cases for `promtool test rules`. Each rule has an instance that must fire it and one that must not.
rule_files: [../deploy/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="amorphos", instance="ill"}', values: 0x70}
      - {series: 'up{job="amorphos", instance="well"}', values: 1x70}
      - {series: 'amorphos_ready{instance="ill"}', values: 0x70}
      - {series: 'amorphos_ready{instance="well"}', values: 1x70}
      - {series: 'amorphos_outbox_longest_wait_seconds{instance="ill"}', values: 0+60x70}
      - {series: 'amorphos_outbox_longest_wait_seconds{instance="well"}', values: 90x70}
      - {series: 'amorphos_outbox_messages{instance="ill", state="dead"}', values: 1x70}
      - {series: 'amorphos_outbox_messages{instance="well", state="dead"}', values: 0x70}
      - {series: 'amorphos_outbox_messages{instance="well", state="pending"}', values: 9x70}
      - {series: 'amorphos_certificate_expiry_timestamp_seconds{instance="ill"}', values: 500000x70}
      - {series: 'amorphos_certificate_expiry_timestamp_seconds{instance="well"}', values: 2000000x70}
      - {series: 'amorphos_disk_free_bytes{instance="ill"}', values: 5x70}
      - {series: 'amorphos_disk_size_bytes{instance="ill"}', values: 100x70}
      - {series: 'amorphos_disk_free_bytes{instance="well"}', values: 50x70}
      - {series: 'amorphos_disk_size_bytes{instance="well"}', values: 100x70}
      - {series: 'amorphos_certificate_renewal_failures{instance="ill"}', values: 1x70}
      - {series: 'amorphos_certificate_renewal_failures{instance="well"}', values: 1x10 0x60}
      - {series: 'amorphos_follows{instance="ill", state="stopped"}', values: 1x70}
      - {series: 'amorphos_follows{instance="ill", state="retrying"}', values: 1x70}
      - {series: 'amorphos_follows{instance="well", state="stopped"}', values: 0x70}
      - {series: 'amorphos_follows{instance="well", state="retrying"}', values: 0x60 1x10}
      - {series: 'amorphos_follows{instance="well", state="following"}', values: 9x70}
      - {series: 'amorphos_follow_lag_events{instance="ill"}', values: 5000x70}
      - {series: 'amorphos_follow_lag_events{instance="well"}', values: 5x60 5000x10}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 70m
        exp_samples:
          - {labels: '{alertname="AmorphosDown", instance="ill"}', value: 1}
          - {labels: '{alertname="AmorphosNotReady", instance="ill"}', value: 1}
          - {labels: '{alertname="AmorphosBacklogOld", instance="ill"}', value: 1}
          - {labels: '{alertname="AmorphosDeadLetters", instance="ill"}', value: 1}
          - {labels: '{alertname="AmorphosCertificateExpiring", instance="ill"}', value: 1}
          - {labels: '{alertname="AmorphosDiskLow", instance="ill"}', value: 1}
          - {labels: '{alertname="AmorphosCertificateNotRenewed", instance="ill"}', value: 1}
          - {labels: '{alertname="AmorphosFollowStopped", instance="ill"}', value: 1}
          - {labels: '{alertname="AmorphosFollowRetrying", instance="ill"}', value: 1}
          - {labels: '{alertname="AmorphosFollowerLags", instance="ill"}', value: 1}

# Prometheus alert rules for Amorphos. List this file under `rule_files`, and scrape each host or
# replica with `job_name: amorphos`.
groups:
  - name: amorphos
    rules:
      - alert: AmorphosDown
        expr: up{job="amorphos"} == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The host is not running, or its admin listener cannot be scraped.

      - alert: AmorphosNotReady
        expr: amorphos_ready == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The disk is full, or the database or NATS is down. /readyz says which.

      - alert: AmorphosBacklogOld
        expr: amorphos_outbox_longest_wait_seconds > 3600
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A send has waited for over an hour. See `amorphos peers`.

      - alert: AmorphosDeadLetters
        expr: amorphos_outbox_messages{state="dead"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Sends have been given up on. See `amorphos outbox list --state dead`.

      - alert: AmorphosCertificateExpiring
        expr: amorphos_certificate_expiry_timestamp_seconds - time() < 7 * 86400
        for: 1h
        labels: {severity: critical}
        annotations:
          summary: The certificate expires within a week.

      - alert: AmorphosCertificateNotRenewed
        expr: amorphos_certificate_renewal_failures > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: Orders by ACME keep failing. `amorphos inspect` on the host's own name says why.

      - alert: AmorphosDiskLow
        expr: amorphos_disk_free_bytes / amorphos_disk_size_bytes < 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Under a tenth of the disk of data-dir is free.

      - alert: AmorphosFollowStopped
        expr: amorphos_follows{state="stopped"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A follow waits for a retry or a skip. See `amorphos follows list --state stopped`.

      - alert: AmorphosFollowRetrying
        expr: amorphos_follows{state="retrying"} > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: A publisher or a program has been failing for an hour. See `amorphos follows list`.

      - alert: AmorphosFollowerLags
        expr: amorphos_follow_lag_events > 1000
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Follows have been over 1,000 events behind for half an hour.

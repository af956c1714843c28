-- The one row has the host's name and its stored clock, in milliseconds. `steady` began at wall time
-- and never follows a step of it. `wall` is the wall time when the row was written, and `downtime`
-- is how much of `steady` passed while the host was off.
--
-- From here on `due_at` and `not_before` are steady time. `expires_at`, and `stored_at` of answers,
-- receipts and keys, are running time: steady time less the downtime.
CREATE TABLE amorphos_host (
    only_row BIGINT PRIMARY KEY,
    name TEXT NOT NULL,
    steady BIGINT NOT NULL,
    wall BIGINT NOT NULL,
    downtime BIGINT NOT NULL
);

-- Idempotency keys, each with a hash of what was sent under it. Seconds.
CREATE TABLE amorphos_send_keys (
    send_key TEXT PRIMARY KEY,
    content TEXT NOT NULL,
    id TEXT NOT NULL,
    stored_at BIGINT NOT NULL
);
CREATE INDEX amorphos_send_keys_age ON amorphos_send_keys (stored_at);

-- `history` has a line for each new error, latest first: wall time, attempt and text.
ALTER TABLE amorphos_outbox ADD COLUMN not_before BIGINT;
ALTER TABLE amorphos_outbox ADD COLUMN history TEXT;
DROP INDEX amorphos_outbox_due;
CREATE INDEX amorphos_outbox_service_due ON amorphos_outbox (host, protocol, service, due_at, seq)
    WHERE state = 'ready';
CREATE INDEX amorphos_outbox_in_run ON amorphos_outbox (due_at) WHERE state = 'held' AND attempts > 0;
CREATE INDEX amorphos_outbox_delayed ON amorphos_outbox (host, order_key, not_before)
    WHERE not_before IS NOT NULL AND state <> 'dead';

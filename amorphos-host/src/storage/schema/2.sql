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

-- Patterns of blocked hosts. `blocked_at` is wall time in milliseconds. The one row of
-- `amorphos_blocks_version` changes with them, so that replicas need not read them all to see a change.
CREATE TABLE amorphos_blocks (
    pattern TEXT PRIMARY KEY,
    reason TEXT,
    blocked_at BIGINT NOT NULL
);
CREATE TABLE amorphos_blocks_version (
    only_row BIGINT PRIMARY KEY,
    version TEXT NOT NULL
);

-- The latest sends that came in, a row for each try. Wall time in milliseconds.
CREATE TABLE amorphos_arrivals (
    seq BIGSERIAL PRIMARY KEY,
    id TEXT NOT NULL,
    sender TEXT NOT NULL,
    address TEXT NOT NULL,
    answered_at BIGINT NOT NULL,
    link TEXT,
    code TEXT NOT NULL
);
CREATE INDEX amorphos_arrivals_id ON amorphos_arrivals (id);

-- `history` has a line for each try, latest first, with tabs between its attempt, wall time, link,
-- code and error. A receipt's has a line before those, with the time of storing and the address.
ALTER TABLE amorphos_receipts ADD COLUMN history TEXT;
ALTER TABLE amorphos_outbox ADD COLUMN traceparent TEXT;
ALTER TABLE amorphos_outbox ADD COLUMN not_before BIGINT;
ALTER TABLE amorphos_outbox ADD COLUMN history TEXT;
DROP INDEX amorphos_outbox_due;
CREATE INDEX amorphos_outbox_service_due ON amorphos_outbox (host, protocol, service, due_at, seq)
    WHERE state = 'ready';
CREATE INDEX amorphos_outbox_in_run ON amorphos_outbox (due_at) WHERE state = 'held' AND attempts > 0;
CREATE INDEX amorphos_outbox_delayed ON amorphos_outbox (host, order_key, not_before)
    WHERE not_before IS NOT NULL AND state <> 'dead';

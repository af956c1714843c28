-- Only on PostgreSQL does this have its one row; a SQLite host keeps its keys in a file.
CREATE TABLE amorphos_identity (
    only_row BIGINT PRIMARY KEY,
    name TEXT NOT NULL,
    keys TEXT NOT NULL
);

-- Assertions already accepted, by a hash of issuer and jti. Unix seconds.
CREATE TABLE amorphos_assertions (
    id TEXT PRIMARY KEY,
    keep_until BIGINT NOT NULL
);
CREATE INDEX amorphos_assertions_age ON amorphos_assertions (keep_until);

-- The answers that durable actions gave. Unix seconds.
CREATE TABLE amorphos_answers (
    sender TEXT NOT NULL,
    id TEXT NOT NULL,
    stored_at BIGINT NOT NULL,
    payload TEXT NOT NULL,
    PRIMARY KEY (sender, id)
);
CREATE INDEX amorphos_answers_age ON amorphos_answers (stored_at);

-- Requests not yet answered. Unix milliseconds.
-- `state` is ready, held (behind another with its order key) or dead.
-- `due_at` is both the time of the next retry and the end of a replica's lease.
CREATE TABLE amorphos_outbox (
    seq BIGSERIAL PRIMARY KEY,
    id TEXT NOT NULL UNIQUE,
    host TEXT NOT NULL,
    state TEXT NOT NULL,
    order_key TEXT,
    created_at BIGINT NOT NULL,
    due_at BIGINT NOT NULL,
    expires_at BIGINT NOT NULL,
    attempts BIGINT NOT NULL DEFAULT 0,
    last_error TEXT,
    bytes BIGINT NOT NULL,
    sender_protocol TEXT NOT NULL,
    sender_service TEXT NOT NULL,
    protocol TEXT NOT NULL,
    service TEXT NOT NULL,
    action TEXT NOT NULL,
    payload TEXT NOT NULL
);
CREATE INDEX amorphos_outbox_due ON amorphos_outbox (host, due_at, seq) WHERE state = 'ready';
CREATE INDEX amorphos_outbox_expiry ON amorphos_outbox (host, expires_at) WHERE state <> 'dead';
CREATE INDEX amorphos_outbox_dead ON amorphos_outbox (host) WHERE state = 'dead';
CREATE INDEX amorphos_outbox_order ON amorphos_outbox (host, order_key, state, seq)
    WHERE order_key IS NOT NULL;

-- The answers that our sends got. Unix seconds.
CREATE TABLE amorphos_receipts (
    id TEXT PRIMARY KEY,
    stored_at BIGINT NOT NULL,
    payload TEXT NOT NULL
);
CREATE INDEX amorphos_receipts_age ON amorphos_receipts (stored_at);

-- One account with each authority. `credentials` holds its URL and key.
CREATE TABLE amorphos_acme_accounts (
    directory TEXT PRIMARY KEY,
    contact TEXT NOT NULL,
    credentials TEXT NOT NULL
);

-- By authority too, so that replicas which are set up differently do not undo each other's work.
CREATE TABLE amorphos_acme_certificates (
    name TEXT NOT NULL,
    directory TEXT NOT NULL,
    -- Goes up with each change of `schedule`. The replica that raises it takes the next step.
    version BIGINT NOT NULL,
    schedule TEXT NOT NULL,
    chain TEXT,
    private_key TEXT,
    challenge BYTEA,
    PRIMARY KEY (name, directory)
);

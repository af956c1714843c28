-- The bytes of `amorphos_answers`, summed by sender and by hour of `stored_at`. `newest` is the
-- latest `stored_at` in the sum.
CREATE TABLE amorphos_tally (
    stored_hour BIGINT NOT NULL,
    sender TEXT NOT NULL,
    newest BIGINT NOT NULL,
    bytes BIGINT NOT NULL,
    PRIMARY KEY (stored_hour, sender)
);

-- The tally has the answers whose `stored_at` is before `up_to`.
CREATE TABLE amorphos_tallied (
    only_row BIGINT PRIMARY KEY,
    up_to BIGINT NOT NULL
);
INSERT INTO amorphos_tallied VALUES (1, 0);

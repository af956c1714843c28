-- The topics that this host publishes. `feed` is "protocol/name". `head` is the number of the newest
-- event and `tag` its tag. Events up to `removed` are past their retention. `oldest_at` is when the
-- first event after those was stored. All times here are steady time, in milliseconds.
CREATE TABLE amorphos_topics (
    id BIGSERIAL PRIMARY KEY,
    feed TEXT NOT NULL,
    topic TEXT NOT NULL,
    head BIGINT NOT NULL,
    tag TEXT NOT NULL,
    removed BIGINT NOT NULL,
    oldest_at BIGINT,
    UNIQUE (feed, topic)
);
CREATE INDEX amorphos_topics_age ON amorphos_topics (feed, oldest_at) WHERE oldest_at IS NOT NULL;

-- An erased event has no payload. The row of a topic's last removed event stays for its tag, with
-- `bytes` at -1. `trace` is a W3C traceparent.
CREATE TABLE amorphos_events (
    topic_id BIGINT NOT NULL,
    number BIGINT NOT NULL,
    tag TEXT NOT NULL,
    stored_at BIGINT NOT NULL,
    bytes BIGINT NOT NULL,
    trace TEXT,
    payload TEXT,
    PRIMARY KEY (topic_id, number)
);

-- The topics that this host follows. `state` is following, retrying, stopped or removed. `place` is
-- JSON, and `number` repeats its newest cursor. `version` rises with every change of either.
-- `changed` is the count in amorphos_following when the application last changed the row.
-- `problem` concerns this topic, and `feed_problem` its whole feed.
CREATE TABLE amorphos_follows (
    id BIGSERIAL PRIMARY KEY,
    host TEXT NOT NULL,
    feed TEXT NOT NULL,
    name TEXT NOT NULL,
    topic TEXT NOT NULL,
    note TEXT NOT NULL,
    skips_expired BIGINT NOT NULL,
    created_at BIGINT NOT NULL,
    state TEXT NOT NULL,
    place TEXT NOT NULL,
    number BIGINT,
    head BIGINT NOT NULL,
    version BIGINT NOT NULL,
    changed BIGINT NOT NULL,
    problem TEXT,
    feed_problem TEXT,
    UNIQUE (host, feed, name, topic)
);
CREATE INDEX amorphos_follows_changed ON amorphos_follows (changed);

-- One row: the count of changes to follows.
CREATE TABLE amorphos_following (
    only_row BIGINT PRIMARY KEY,
    changes BIGINT NOT NULL
);

-- One row: the replica that runs the follows, and until when. It stands apart, so that renewing it
-- waits for no transaction of the application's.
CREATE TABLE amorphos_following_lease (
    only_row BIGINT PRIMARY KEY,
    replica TEXT NOT NULL,
    lease_ends BIGINT NOT NULL
);

-- The id is the account's. An account that the operator added gets its row when first needed.
CREATE TABLE mira_users (
    id BIGINT PRIMARY KEY,
    name TEXT NOT NULL,
    email TEXT,
    first_name TEXT,
    last_name TEXT,
    last_event BIGINT NOT NULL DEFAULT 0,
    last_read BIGINT NOT NULL DEFAULT 0
);
CREATE INDEX mira_users_by_name ON mira_users (name);
CREATE TABLE mira_events (
    user_id BIGINT NOT NULL,
    number BIGINT NOT NULL,
    event TEXT NOT NULL,
    PRIMARY KEY (user_id, number)
);
CREATE TABLE mira_readers (
    session TEXT PRIMARY KEY,
    user_id BIGINT NOT NULL,
    host TEXT NOT NULL,
    last_read BIGINT NOT NULL,
    seen_at BIGINT NOT NULL
);
CREATE INDEX mira_readers_by_user ON mira_readers (user_id);
-- This host's users, in groups of any host.
CREATE TABLE mira_memberships (
    ticket BIGSERIAL PRIMARY KEY,
    user_id BIGINT NOT NULL,
    group_name TEXT NOT NULL,
    group_id BIGINT NOT NULL,
    state TEXT NOT NULL,
    UNIQUE (user_id, group_name)
);
CREATE INDEX mira_memberships_by_group ON mira_memberships (group_name);
CREATE TABLE mira_unconfirmed (
    id BIGSERIAL PRIMARY KEY,
    user_id BIGINT NOT NULL,
    target TEXT NOT NULL,
    text TEXT NOT NULL,
    sent_at BIGINT NOT NULL,
    -- Its id in the outbox and when to look that up, until it is answered or dead.
    letter TEXT,
    check_at BIGINT
);
CREATE INDEX mira_unconfirmed_by_check ON mira_unconfirmed (check_at, id);
CREATE INDEX mira_unconfirmed_by_user ON mira_unconfirmed (user_id, target, id);
CREATE TABLE mira_groups (
    id BIGSERIAL PRIMARY KEY,
    name TEXT NOT NULL UNIQUE,
    owner BIGINT NOT NULL,
    creator BIGINT NOT NULL,
    description TEXT NOT NULL DEFAULT '',
    invitation_only BIGINT NOT NULL DEFAULT 0
);
CREATE INDEX mira_groups_by_creator ON mira_groups (creator);
-- Users of any host, in this host's groups.
CREATE TABLE mira_members (
    seq BIGSERIAL PRIMARY KEY,
    group_id BIGINT NOT NULL,
    name TEXT NOT NULL,
    host TEXT NOT NULL,
    ticket BIGINT NOT NULL,
    UNIQUE (group_id, name)
);
CREATE TABLE mira_invitations (
    id BIGSERIAL PRIMARY KEY,
    group_id BIGINT NOT NULL,
    name TEXT NOT NULL,
    expires BIGINT NOT NULL,
    UNIQUE (group_id, name)
)

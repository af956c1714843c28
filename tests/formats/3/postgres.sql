--
-- PostgreSQL database dump
--


-- Dumped from database version 15.18 (Debian 15.18-0+deb12u1)
-- Dumped by pg_dump version 15.18 (Debian 15.18-0+deb12u1)

SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;

SET default_tablespace = '';

SET default_table_access_method = heap;

--
-- Name: amorphos_acme_accounts; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.amorphos_acme_accounts (
    directory text NOT NULL,
    contact text NOT NULL,
    credentials text NOT NULL
);


--
-- Name: amorphos_acme_certificates; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.amorphos_acme_certificates (
    name text NOT NULL,
    directory text NOT NULL,
    version bigint NOT NULL,
    schedule text NOT NULL,
    chain text,
    private_key text,
    challenge bytea
);


--
-- Name: amorphos_acme_orders; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.amorphos_acme_orders (
    name text NOT NULL,
    directory text NOT NULL,
    url text NOT NULL,
    private_key text NOT NULL,
    placed_at bigint NOT NULL
);


--
-- Name: amorphos_answers; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.amorphos_answers (
    sender text NOT NULL,
    id text NOT NULL,
    stored_at bigint NOT NULL,
    payload text NOT NULL
);


--
-- Name: amorphos_arrivals; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.amorphos_arrivals (
    seq bigint NOT NULL,
    id text NOT NULL,
    sender text NOT NULL,
    address text NOT NULL,
    answered_at bigint NOT NULL,
    link text,
    code text NOT NULL
);


--
-- Name: amorphos_arrivals_seq_seq; Type: SEQUENCE; Schema: public; Owner: -
--

CREATE SEQUENCE public.amorphos_arrivals_seq_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;


--
-- Name: amorphos_arrivals_seq_seq; Type: SEQUENCE OWNED BY; Schema: public; Owner: -
--

ALTER SEQUENCE public.amorphos_arrivals_seq_seq OWNED BY public.amorphos_arrivals.seq;


--
-- Name: amorphos_assertions; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.amorphos_assertions (
    id text NOT NULL,
    keep_until bigint NOT NULL
);


--
-- Name: amorphos_blocks; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.amorphos_blocks (
    pattern text NOT NULL,
    reason text,
    blocked_at bigint NOT NULL
);


--
-- Name: amorphos_blocks_version; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.amorphos_blocks_version (
    only_row bigint NOT NULL,
    version text NOT NULL
);


--
-- Name: amorphos_events; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.amorphos_events (
    topic_id bigint NOT NULL,
    number bigint NOT NULL,
    tag text NOT NULL,
    stored_at bigint NOT NULL,
    bytes bigint NOT NULL,
    trace text,
    payload text
);


--
-- Name: amorphos_files; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.amorphos_files (
    number bigint NOT NULL,
    id text NOT NULL,
    sha256 text NOT NULL,
    bytes bigint NOT NULL,
    media_type text,
    name text,
    readers text NOT NULL,
    stored_at bigint NOT NULL,
    ends_at bigint NOT NULL
);


--
-- Name: amorphos_files_number_seq; Type: SEQUENCE; Schema: public; Owner: -
--

CREATE SEQUENCE public.amorphos_files_number_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;


--
-- Name: amorphos_files_number_seq; Type: SEQUENCE OWNED BY; Schema: public; Owner: -
--

ALTER SEQUENCE public.amorphos_files_number_seq OWNED BY public.amorphos_files.number;


--
-- Name: amorphos_following; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.amorphos_following (
    only_row bigint NOT NULL,
    changes bigint NOT NULL
);


--
-- Name: amorphos_following_lease; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.amorphos_following_lease (
    only_row bigint NOT NULL,
    replica text NOT NULL,
    lease_ends bigint NOT NULL
);


--
-- Name: amorphos_follows; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.amorphos_follows (
    id bigint NOT NULL,
    host text NOT NULL,
    feed text NOT NULL,
    name text NOT NULL,
    topic text NOT NULL,
    note text NOT NULL,
    skips_expired bigint NOT NULL,
    created_at bigint NOT NULL,
    state text NOT NULL,
    place text NOT NULL,
    number bigint,
    head bigint NOT NULL,
    version bigint NOT NULL,
    changed bigint NOT NULL,
    problem text,
    feed_problem text
);


--
-- Name: amorphos_follows_id_seq; Type: SEQUENCE; Schema: public; Owner: -
--

CREATE SEQUENCE public.amorphos_follows_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;


--
-- Name: amorphos_follows_id_seq; Type: SEQUENCE OWNED BY; Schema: public; Owner: -
--

ALTER SEQUENCE public.amorphos_follows_id_seq OWNED BY public.amorphos_follows.id;


--
-- Name: amorphos_host; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.amorphos_host (
    only_row bigint NOT NULL,
    name text NOT NULL,
    steady bigint NOT NULL,
    wall bigint NOT NULL,
    downtime bigint NOT NULL
);


--
-- Name: amorphos_identity; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.amorphos_identity (
    only_row bigint NOT NULL,
    name text NOT NULL,
    keys text NOT NULL
);


--
-- Name: amorphos_outbox; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.amorphos_outbox (
    seq bigint NOT NULL,
    id text NOT NULL,
    host text NOT NULL,
    state text NOT NULL,
    order_key text,
    created_at bigint NOT NULL,
    due_at bigint NOT NULL,
    expires_at bigint NOT NULL,
    attempts bigint DEFAULT 0 NOT NULL,
    last_error text,
    bytes bigint NOT NULL,
    sender_protocol text NOT NULL,
    sender_service text NOT NULL,
    protocol text NOT NULL,
    service text NOT NULL,
    action text NOT NULL,
    payload text NOT NULL,
    traceparent text,
    not_before bigint,
    history text
);


--
-- Name: amorphos_outbox_seq_seq; Type: SEQUENCE; Schema: public; Owner: -
--

CREATE SEQUENCE public.amorphos_outbox_seq_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;


--
-- Name: amorphos_outbox_seq_seq; Type: SEQUENCE OWNED BY; Schema: public; Owner: -
--

ALTER SEQUENCE public.amorphos_outbox_seq_seq OWNED BY public.amorphos_outbox.seq;


--
-- Name: amorphos_receipts; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.amorphos_receipts (
    id text NOT NULL,
    stored_at bigint NOT NULL,
    payload text NOT NULL,
    history text
);


--
-- Name: amorphos_schemas; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.amorphos_schemas (
    id bigint NOT NULL,
    name text NOT NULL,
    version bigint NOT NULL,
    statements text NOT NULL
);


--
-- Name: amorphos_schemas_id_seq; Type: SEQUENCE; Schema: public; Owner: -
--

CREATE SEQUENCE public.amorphos_schemas_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;


--
-- Name: amorphos_schemas_id_seq; Type: SEQUENCE OWNED BY; Schema: public; Owner: -
--

ALTER SEQUENCE public.amorphos_schemas_id_seq OWNED BY public.amorphos_schemas.id;


--
-- Name: amorphos_send_keys; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.amorphos_send_keys (
    send_key text NOT NULL,
    content text NOT NULL,
    id text NOT NULL,
    stored_at bigint NOT NULL
);


--
-- Name: amorphos_statement_issuers; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.amorphos_statement_issuers (
    host text NOT NULL,
    jwks text NOT NULL,
    fetched_at bigint NOT NULL
);


--
-- Name: amorphos_statement_keys; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.amorphos_statement_keys (
    id bigint NOT NULL,
    history text NOT NULL
);


--
-- Name: amorphos_tallied; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.amorphos_tallied (
    only_row bigint NOT NULL,
    up_to bigint NOT NULL
);


--
-- Name: amorphos_tally; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.amorphos_tally (
    stored_hour bigint NOT NULL,
    sender text NOT NULL,
    newest bigint NOT NULL,
    bytes bigint NOT NULL
);


--
-- Name: amorphos_tokens; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.amorphos_tokens (
    name text NOT NULL,
    hash text NOT NULL,
    protocols text NOT NULL,
    added text NOT NULL
);


--
-- Name: amorphos_topics; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.amorphos_topics (
    id bigint NOT NULL,
    feed text NOT NULL,
    topic text NOT NULL,
    head bigint NOT NULL,
    tag text NOT NULL,
    removed bigint NOT NULL,
    oldest_at bigint
);


--
-- Name: amorphos_topics_id_seq; Type: SEQUENCE; Schema: public; Owner: -
--

CREATE SEQUENCE public.amorphos_topics_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;


--
-- Name: amorphos_topics_id_seq; Type: SEQUENCE OWNED BY; Schema: public; Owner: -
--

ALTER SEQUENCE public.amorphos_topics_id_seq OWNED BY public.amorphos_topics.id;


--
-- Name: bridge_accounts; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.bridge_accounts (
    id bigint NOT NULL,
    protocol text NOT NULL,
    name text NOT NULL,
    hash text NOT NULL
);


--
-- Name: bridge_accounts_id_seq; Type: SEQUENCE; Schema: public; Owner: -
--

CREATE SEQUENCE public.bridge_accounts_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;


--
-- Name: bridge_accounts_id_seq; Type: SEQUENCE OWNED BY; Schema: public; Owner: -
--

ALTER SEQUENCE public.bridge_accounts_id_seq OWNED BY public.bridge_accounts.id;


--
-- Name: bridge_sessions; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.bridge_sessions (
    seq bigint NOT NULL,
    id text NOT NULL,
    protocol text NOT NULL,
    host text NOT NULL,
    name text NOT NULL,
    account bigint,
    replica text NOT NULL,
    expires bigint NOT NULL
);


--
-- Name: bridge_sessions_seq_seq; Type: SEQUENCE; Schema: public; Owner: -
--

CREATE SEQUENCE public.bridge_sessions_seq_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;


--
-- Name: bridge_sessions_seq_seq; Type: SEQUENCE OWNED BY; Schema: public; Owner: -
--

ALTER SEQUENCE public.bridge_sessions_seq_seq OWNED BY public.bridge_sessions.seq;


--
-- Name: example_texts; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.example_texts (
    seq bigint NOT NULL,
    sender text NOT NULL,
    bytes bigint NOT NULL,
    text text NOT NULL
);


--
-- Name: example_texts_seq_seq; Type: SEQUENCE; Schema: public; Owner: -
--

CREATE SEQUENCE public.example_texts_seq_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;


--
-- Name: example_texts_seq_seq; Type: SEQUENCE OWNED BY; Schema: public; Owner: -
--

ALTER SEQUENCE public.example_texts_seq_seq OWNED BY public.example_texts.seq;


--
-- Name: exon_items; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.exon_items (
    id bigint NOT NULL,
    name text NOT NULL,
    folded text NOT NULL,
    added bigint NOT NULL,
    author text NOT NULL,
    comments text NOT NULL
);


--
-- Name: exon_items_id_seq; Type: SEQUENCE; Schema: public; Owner: -
--

CREATE SEQUENCE public.exon_items_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;


--
-- Name: exon_items_id_seq; Type: SEQUENCE OWNED BY; Schema: public; Owner: -
--

ALTER SEQUENCE public.exon_items_id_seq OWNED BY public.exon_items.id;


--
-- Name: mira_events; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.mira_events (
    user_id bigint NOT NULL,
    number bigint NOT NULL,
    event text NOT NULL
);


--
-- Name: mira_files; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.mira_files (
    id bigint NOT NULL,
    group_id bigint NOT NULL,
    name text NOT NULL
);


--
-- Name: mira_files_id_seq; Type: SEQUENCE; Schema: public; Owner: -
--

CREATE SEQUENCE public.mira_files_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;


--
-- Name: mira_files_id_seq; Type: SEQUENCE OWNED BY; Schema: public; Owner: -
--

ALTER SEQUENCE public.mira_files_id_seq OWNED BY public.mira_files.id;


--
-- Name: mira_groups; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.mira_groups (
    id bigint NOT NULL,
    name text NOT NULL,
    owner bigint NOT NULL,
    creator bigint NOT NULL,
    description text DEFAULT ''::text NOT NULL,
    invitation_only bigint DEFAULT 0 NOT NULL
);


--
-- Name: mira_groups_id_seq; Type: SEQUENCE; Schema: public; Owner: -
--

CREATE SEQUENCE public.mira_groups_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;


--
-- Name: mira_groups_id_seq; Type: SEQUENCE OWNED BY; Schema: public; Owner: -
--

ALTER SEQUENCE public.mira_groups_id_seq OWNED BY public.mira_groups.id;


--
-- Name: mira_invitations; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.mira_invitations (
    id bigint NOT NULL,
    group_id bigint NOT NULL,
    name text NOT NULL,
    expires bigint NOT NULL
);


--
-- Name: mira_invitations_id_seq; Type: SEQUENCE; Schema: public; Owner: -
--

CREATE SEQUENCE public.mira_invitations_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;


--
-- Name: mira_invitations_id_seq; Type: SEQUENCE OWNED BY; Schema: public; Owner: -
--

ALTER SEQUENCE public.mira_invitations_id_seq OWNED BY public.mira_invitations.id;


--
-- Name: mira_members; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.mira_members (
    seq bigint NOT NULL,
    group_id bigint NOT NULL,
    name text NOT NULL,
    host text NOT NULL,
    ticket bigint NOT NULL
);


--
-- Name: mira_members_seq_seq; Type: SEQUENCE; Schema: public; Owner: -
--

CREATE SEQUENCE public.mira_members_seq_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;


--
-- Name: mira_members_seq_seq; Type: SEQUENCE OWNED BY; Schema: public; Owner: -
--

ALTER SEQUENCE public.mira_members_seq_seq OWNED BY public.mira_members.seq;


--
-- Name: mira_memberships; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.mira_memberships (
    ticket bigint NOT NULL,
    user_id bigint NOT NULL,
    group_name text NOT NULL,
    group_id bigint NOT NULL,
    state text NOT NULL
);


--
-- Name: mira_memberships_ticket_seq; Type: SEQUENCE; Schema: public; Owner: -
--

CREATE SEQUENCE public.mira_memberships_ticket_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;


--
-- Name: mira_memberships_ticket_seq; Type: SEQUENCE OWNED BY; Schema: public; Owner: -
--

ALTER SEQUENCE public.mira_memberships_ticket_seq OWNED BY public.mira_memberships.ticket;


--
-- Name: mira_read_marks; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.mira_read_marks (
    user_id bigint NOT NULL,
    day bigint NOT NULL,
    last_read bigint NOT NULL
);


--
-- Name: mira_readers; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.mira_readers (
    session text NOT NULL,
    user_id bigint NOT NULL,
    host text NOT NULL,
    last_read bigint NOT NULL,
    seen_at bigint NOT NULL
);


--
-- Name: mira_unconfirmed; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.mira_unconfirmed (
    id bigint NOT NULL,
    user_id bigint NOT NULL,
    target text NOT NULL,
    text text NOT NULL,
    sent_at bigint NOT NULL,
    letter text,
    check_at bigint
);


--
-- Name: mira_unconfirmed_id_seq; Type: SEQUENCE; Schema: public; Owner: -
--

CREATE SEQUENCE public.mira_unconfirmed_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;


--
-- Name: mira_unconfirmed_id_seq; Type: SEQUENCE OWNED BY; Schema: public; Owner: -
--

ALTER SEQUENCE public.mira_unconfirmed_id_seq OWNED BY public.mira_unconfirmed.id;


--
-- Name: mira_users; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.mira_users (
    id bigint NOT NULL,
    name text NOT NULL,
    email text,
    first_name text,
    last_name text,
    last_event bigint DEFAULT 0 NOT NULL,
    last_read bigint DEFAULT 0 NOT NULL
);


--
-- Name: sabc_awaited; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.sabc_awaited (
    id text NOT NULL,
    responder text NOT NULL,
    responder_name text NOT NULL,
    asker text NOT NULL,
    asked_as text NOT NULL,
    due bigint NOT NULL
);


--
-- Name: yamtp_records; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.yamtp_records (
    seq bigint NOT NULL,
    name text NOT NULL,
    json text NOT NULL,
    deleted bigint NOT NULL
);


--
-- Name: amorphos_arrivals seq; Type: DEFAULT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.amorphos_arrivals ALTER COLUMN seq SET DEFAULT nextval('public.amorphos_arrivals_seq_seq'::regclass);


--
-- Name: amorphos_files number; Type: DEFAULT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.amorphos_files ALTER COLUMN number SET DEFAULT nextval('public.amorphos_files_number_seq'::regclass);


--
-- Name: amorphos_follows id; Type: DEFAULT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.amorphos_follows ALTER COLUMN id SET DEFAULT nextval('public.amorphos_follows_id_seq'::regclass);


--
-- Name: amorphos_outbox seq; Type: DEFAULT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.amorphos_outbox ALTER COLUMN seq SET DEFAULT nextval('public.amorphos_outbox_seq_seq'::regclass);


--
-- Name: amorphos_schemas id; Type: DEFAULT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.amorphos_schemas ALTER COLUMN id SET DEFAULT nextval('public.amorphos_schemas_id_seq'::regclass);


--
-- Name: amorphos_topics id; Type: DEFAULT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.amorphos_topics ALTER COLUMN id SET DEFAULT nextval('public.amorphos_topics_id_seq'::regclass);


--
-- Name: bridge_accounts id; Type: DEFAULT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.bridge_accounts ALTER COLUMN id SET DEFAULT nextval('public.bridge_accounts_id_seq'::regclass);


--
-- Name: bridge_sessions seq; Type: DEFAULT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.bridge_sessions ALTER COLUMN seq SET DEFAULT nextval('public.bridge_sessions_seq_seq'::regclass);


--
-- Name: example_texts seq; Type: DEFAULT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.example_texts ALTER COLUMN seq SET DEFAULT nextval('public.example_texts_seq_seq'::regclass);


--
-- Name: exon_items id; Type: DEFAULT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.exon_items ALTER COLUMN id SET DEFAULT nextval('public.exon_items_id_seq'::regclass);


--
-- Name: mira_files id; Type: DEFAULT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.mira_files ALTER COLUMN id SET DEFAULT nextval('public.mira_files_id_seq'::regclass);


--
-- Name: mira_groups id; Type: DEFAULT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.mira_groups ALTER COLUMN id SET DEFAULT nextval('public.mira_groups_id_seq'::regclass);


--
-- Name: mira_invitations id; Type: DEFAULT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.mira_invitations ALTER COLUMN id SET DEFAULT nextval('public.mira_invitations_id_seq'::regclass);


--
-- Name: mira_members seq; Type: DEFAULT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.mira_members ALTER COLUMN seq SET DEFAULT nextval('public.mira_members_seq_seq'::regclass);


--
-- Name: mira_memberships ticket; Type: DEFAULT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.mira_memberships ALTER COLUMN ticket SET DEFAULT nextval('public.mira_memberships_ticket_seq'::regclass);


--
-- Name: mira_unconfirmed id; Type: DEFAULT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.mira_unconfirmed ALTER COLUMN id SET DEFAULT nextval('public.mira_unconfirmed_id_seq'::regclass);


--
-- Data for Name: amorphos_acme_accounts; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.amorphos_acme_accounts (directory, contact, credentials) FROM stdin;
https://acme.example/dir	mailto:admin@b.example	{"id":"https://acme.example/my-account/56c82443dc9cec00","key_pkcs8":"MIGHAgEAMBMGByqGSM49AgEGCCqGSM49AwEHBG0wawIBAQQgFI9lK1E0kVTtS9-_iVlW5GQtTNXdbP_xp0hhCKx4DPOhRANCAATtnVP1gNZ89YBqpmitlrEEtL7PFe9VfdP392BsVaYdki6MpINZ0JurC2lsw-eFSoKKlD_9gvEUY56ONM7OUEcR","directory":"https://acme.example/dir"}
\.


--
-- Data for Name: amorphos_acme_certificates; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.amorphos_acme_certificates (name, directory, version, schedule, chain, private_key, challenge) FROM stdin;
b.example	https://acme.example/dir	5	{"failures":0,"cause":"","counted":0,"written-at":1798162562,"busy-until":0,"retry-at":0,"held-until":0,"issued-at":1798123809,"window":{"start":3331370741,"end":3331543541},"spread":919,"ask-at":1798184162}	-----BEGIN CERTIFICATE-----\nMIICmDCCAYCgAwIBAgIIbkI5xq4mD3YwDQYJKoZIhvcNAQELBQAwKDEmMCQGA1UE\nAxMdUGViYmxlIEludGVybWVkaWF0ZSBDQSA1NDY5ZTUwIBcNMjYxMjI0MTQ1MDA5\nWhgPMjA5OTExMTEyMzQzMjhaMAAwdjAQBgcqhkjOPQIBBgUrgQQAIgNiAAToIZrA\n9wbkp1CATk4GIX/pT8xqNpSSIHFXdKyPi3M/Z7gY0POUIIG5r5rzjXjHonN+8Vr3\nqISx2YV2gXy6uDX3A3pJgSNUhvsMrQZ/8fc32E46E2cmCwoJDeaT6uOLOOKjgZkw\ngZYwDgYDVR0PAQH/BAQDAgWgMB0GA1UdJQQWMBQGCCsGAQUFBwMBBggrBgEFBQcD\nAjAMBgNVHRMBAf8EAjAAMB0GA1UdDgQWBBQP9gyKDoVSXW6jWCYq7VSN0GQZzDAf\nBgNVHSMEGDAWgBTYk5cmY/6bbtxrrZR1KMMCQKYIazAXBgNVHREBAf8EDTALggli\nLmV4YW1wbGUwDQYJKoZIhvcNAQELBQADggEBAAUsS1isxHqMsj3TIxlGEcTztp+z\n2EQZekgSw80clRY2+sTFuwPNmF4UnQdDcHbWrwH803CtSTt52sm7/O1dXKJgAgy6\ndPSqBtdIwJvDTcyUrEN/HqEuSpMADzQ/Yt+pfN75AkU1D9RVgxG7cu6ULg1T9d37\nmvRYYKK4qc/lw1wIor8B44OdxsF8BSRGqwj9wH6jttXvgmPQRm/hyo9wBKkRge6+\nPfM20FkEtSnYysCifvz8qZDAU1GSrbXxCTT6eaOXFav4yuGTmOD+laMhU/cXsr5v\n9c/121Qb2z/5wj5ttgVz4Tqu3hToeZVm77ZAotA0WrVqhWAkxlQiaT9oDCE=\n-----END CERTIFICATE-----\n-----BEGIN CERTIFICATE-----\nMIIDUDCCAjigAwIBAgIIT8uwcBX29DUwDQYJKoZIhvcNAQELBQAwIDEeMBwGA1UE\nAxMVUGViYmxlIFJvb3QgQ0EgNTYxNzUzMCAXDTI2MTIyNDE0NTAwOFoYDzIwNTYx\nMjI0MTQ1MDA4WjAoMSYwJAYDVQQDEx1QZWJibGUgSW50ZXJtZWRpYXRlIENBIDU0\nNjllNTCCASIwDQYJKoZIhvcNAQEBBQADggEPADCCAQoCggEBAK6JerA1qDbAwfwt\nWFm8uh17P5vhRzKpRxdKk5o9vvQhlGcACn81Unw/clcp6cNQJ5JSJ7OtbUql1sne\nFQB6zqgjGSc+/ni1zCY/6pvLge9sTl0jJGUeenxAwbuONvXtzc2611eJVR9w6rvP\nSzMLLz9/6Qsui27hvfz73XF85HZHPkZht7twikuzprrhestLhwiqETmJ4xawA8bG\nYgerbKQ70HIbhgvHpLyqrqHnt9vV0EpxxaGEwbv2+m78qVUqLQVRpfeGai+M9sfx\nYJUjVB0NdPnPUsg/aZoX/VX/COmZkixMzIxQlCADW7LY6VxsCwOGC6z0mk/EqjYH\nMHscfOMCAwEAAaOBgzCBgDAOBgNVHQ8BAf8EBAMCAoQwHQYDVR0lBBYwFAYIKwYB\nBQUHAwEGCCsGAQUFBwMCMA8GA1UdEwEB/wQFMAMBAf8wHQYDVR0OBBYEFNiTlyZj\n/ptu3GutlHUowwJApghrMB8GA1UdIwQYMBaAFC4E/oS92xgcPfMgInXdFK9lI6vL\nMA0GCSqGSIb3DQEBCwUAA4IBAQCNC9/LjS7OUAwXd/b3rRqtox2kgNrVaG9bDtto\nvUFIh1nDWBgEQdc1r/9TfDbtk8K9oQm9R3yBmCs2KfgdAF+YqyZDhSRq79tsIoYY\n9Qu8aFLyJqVwzdoyU3EuRJoLmQyFPpLvulyzoesWNfH/atQreG+xooZ9fj54LWm3\nq/wToZjvx1/G9cmiJJVw2mok97Zx+9/uu2yvhukIcQ75VvHECs6OJC9Is25gqDvC\nhfLBoAzzj6avtqXqlqqgl7+E8E45kyZzpitNjGjxdiTIRPm3qdamRDI3bzsRvKyp\nnQUVDD9Bbn+EcS3lbqURKgmsuxK5qOYNy4nDVwEwk6bJCaRh\n-----END CERTIFICATE-----\n	-----BEGIN PRIVATE KEY-----\nMIG2AgEAMBAGByqGSM49AgEGBSuBBAAiBIGeMIGbAgEBBDDrDXCLjP761DJtRjAT\nzv1vpHFKra/PiNFDXDj1pD66m48Q24EPOdAO6V5/X0YElCChZANiAAToIZrA9wbk\np1CATk4GIX/pT8xqNpSSIHFXdKyPi3M/Z7gY0POUIIG5r5rzjXjHonN+8Vr3qISx\n2YV2gXy6uDX3A3pJgSNUhvsMrQZ/8fc32E46E2cmCwoJDeaT6uOLOOI=\n-----END PRIVATE KEY-----\n	\N
\.


--
-- Data for Name: amorphos_acme_orders; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.amorphos_acme_orders (name, directory, url, private_key, placed_at) FROM stdin;
old.b.example	https://acme.example/dir	https://acme.example/order/1	not a key	4102444800
\.


--
-- Data for Name: amorphos_answers; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.amorphos_answers (sender, id, stored_at, payload) FROM stdin;
a.example	cbbd70d7b3517dc730000008	4102444800	{"status":"success","message":"New item registered","data":1}
a.example	cbbd70d7b3517dc730000009	4102444800	{"passes":true,"data":null}
b.example	c46f2a6e24203f9940000009	4102444800	{"id":2,"username":"bob"}
b.example	c46f2a6e24203f994000000d	4102444800	{}
a.example	cbbd70d7b3517dc73000000f	4102444800	{"group":"team@b.example","members":["bob@b.example","ada@a.example"]}
a.example	sbbd70d7b3517dc730000012	4102444800	{}
b.example	c46f2a6e24203f9940000018	4102444800	{}
b.example	c46f2a6e24203f994000001e	4102444800	{}
a.example	cbbd70d7b3517dc73000001f	4102444800	{"status":"ok"}
b.example	c46f2a6e24203f9940000021	4102444800	{"status":"ok"}
b.example	c46f2a6e24203f9940000024	4102444800	{"status":"ok"}
a.example	cbbd70d7b3517dc730000023	4102444800	{"status":"ok"}
b.example	c46f2a6e24203f994000002a	4102444800	{"status":"success","message":"New item registered","data":2}
b.example	c46f2a6e24203f994000002c	4102444800	{"passes":true,"data":null}
b.example	c46f2a6e24203f9940000038	4102444800	{}
b.example	c46f2a6e24203f9940000039	4102444800	{"invitation":"1"}
b.example	c46f2a6e24203f994000003a	4102444800	{"replies":[["CREATED","plan.txt","1797752776"]]}
b.example	c46f2a6e24203f994000003b	4102444800	{}
\.


--
-- Data for Name: amorphos_arrivals; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.amorphos_arrivals (seq, id, sender, address, answered_at, link, code) FROM stdin;
1	s83b8f5a0693a96680000002	a.example	b.example/status/monitor/ping	1798123815985	phoenix-channel	ok
\.


--
-- Data for Name: amorphos_assertions; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.amorphos_assertions (id, keep_until) FROM stdin;
1fe4569e8cba71c649b71c607a1bec5a	4102444800
0336ebc405b729d329d4cab6e3e46ae8	4102444800
\.


--
-- Data for Name: amorphos_blocks; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.amorphos_blocks (pattern, reason, blocked_at) FROM stdin;
spam.example	floods	1798123815726
\.


--
-- Data for Name: amorphos_blocks_version; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.amorphos_blocks_version (only_row, version) FROM stdin;
1	f69f5e478647dd84
\.


--
-- Data for Name: amorphos_events; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.amorphos_events (topic_id, number, tag, stored_at, bytes, trace, payload) FROM stdin;
1	2	174ef66312d60347	1798123815136	-1	\N	\N
1	3	3f07586258e2d308	1798123815195	7	\N	{"n":3}
1	4	07c777187bff1a14	1798123815254	0	\N	\N
1	5	208b0ee190826a80	1798123815331	7	\N	{"n":5}
\.


--
-- Data for Name: amorphos_files; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.amorphos_files (number, id, sha256, bytes, media_type, name, readers, stored_at, ends_at) FROM stdin;
1	4b2e6ea3fc09652147d38eb52be9f370	052eb8e1cb31952b049ec92a275b9af6d3d7a40bff8d1cc3a20d55d19097992e	24	text/plain	note.txt	a.example	1798170788659	9223372036854775807
\.


--
-- Data for Name: amorphos_following; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.amorphos_following (only_row, changes) FROM stdin;
1	1
\.


--
-- Data for Name: amorphos_following_lease; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.amorphos_following_lease (only_row, replica, lease_ends) FROM stdin;
\.


--
-- Data for Name: amorphos_follows; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.amorphos_follows (id, host, feed, name, topic, note, skips_expired, created_at, state, place, number, head, version, changed, problem, feed_problem) FROM stdin;
1	a.example	blog/posts			{"url":"http://127.0.0.1:24009/","configured":null,"token":null,"timeout":null}	0	1798123815566	stopped	{"cursors":[{"number":1,"tag":"c4dc75366ebeb96a"},{"number":0,"tag":""}],"is-new":false,"diverged-from":null,"expired-before":null,"obstacle":{"event":{"number":2,"tag":"9f90e404500c946b"}}}	1	2	2	1	event 2: invalid-payload: the program answered with HTTP status 422	cannot connect to a.example (127.0.0.1:24119: Connection refused (os error 111)); check that the host is running, that it listens on the port in its name, and that no firewall is in the way
\.


--
-- Data for Name: amorphos_host; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.amorphos_host (only_row, name, steady, wall, downtime) FROM stdin;
1	b.example	1798162563776	1798162563825	410387403
\.


--
-- Data for Name: amorphos_identity; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.amorphos_identity (only_row, name, keys) FROM stdin;
1	b.example	{\n  "format": 1,\n  "keys": [\n    {\n      "seed": "FMI6SnfVvW85VNFX4suGePBT-rfJ1WliQL6RRw7G-DI",\n      "signs-from": 0,\n      "withdrawn-at": 1798248962\n    },\n    {\n      "seed": "_75S221l3smXNzhzVwKHreWeXfGCKXD67mu04KgIYGQ",\n      "signs-from": 1798162562,\n      "withdrawn-at": null\n    }\n  ],\n  "token-secret": "7d3eef0ad71429aead4b593fadd31559cbd0bf4c604cd78cf3988c007663c342"\n}\n
\.


--
-- Data for Name: amorphos_outbox; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.amorphos_outbox (seq, id, host, state, order_key, created_at, due_at, expires_at, attempts, last_error, bytes, sender_protocol, sender_service, protocol, service, action, payload, traceparent, not_before, history) FROM stdin;
5	s46f2a6e24203f9940000027	a.example	dead	\N	1797752163291	1797752173293	4102444800000	1	unknown-protocol: a.example has no protocol "nothing"	2	nothing	none	nothing	none	no	{}	\N	\N	\N
6	s46f2a6e24203f9940000028	gone.invalid	ready	k	1797752163310	0	4102444800000	24	cannot connect to gone.invalid (127.0.0.1:24119: Connection refused (os error 111))	20	example	repository	example	repository	post-example	{"text":"waiting 1"}	\N	\N	24\t1798162562574\t\t\tcannot connect to gone.invalid (127.0.0.1:24119: Connection refused (os error 111))\n17\t1798123809153\t\t\tcannot connect to gone.invalid (127.0.0.1:24004: Connection refused (os error 111))\n
7	s46f2a6e24203f9940000029	gone.invalid	held	k	1797752163337	1797752163337	4102444800000	0	\N	20	example	repository	example	repository	post-example	{"text":"waiting 2"}	\N	\N	\N
8	s3a1eed181db95bde0000002	c.example	ready	k	1798123815845	1824043815795	1823931369841	0	\N	7	status	monitor	status	monitor	ping	{"n":1}	\N	1824043815795	\N
\.


--
-- Data for Name: amorphos_receipts; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.amorphos_receipts (id, stored_at, payload, history) FROM stdin;
s46f2a6e24203f994000000e	4102444800	{}	\N
s46f2a6e24203f9940000013	4102444800	{}	\N
s46f2a6e24203f9940000019	4102444800	{}	\N
s46f2a6e24203f9940000026	4102444800	{"status":"ok"}	\N
s46f2a6e24203f9940000027	4102444800	{"status":"error","error-code":"unknown-protocol","error-reason":"a.example has no protocol \\"nothing\\""}	\N
\.


--
-- Data for Name: amorphos_schemas; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.amorphos_schemas (id, name, version, statements) FROM stdin;
1	amorphos-host	1	-- Only on PostgreSQL does this have its one row; a SQLite host keeps its keys in a file.\nCREATE TABLE amorphos_identity (\n    only_row BIGINT PRIMARY KEY,\n    name TEXT NOT NULL,\n    keys TEXT NOT NULL\n);\n\n-- Assertions already accepted, by a hash of issuer and jti. Unix seconds.\nCREATE TABLE amorphos_assertions (\n    id TEXT PRIMARY KEY,\n    keep_until BIGINT NOT NULL\n);\nCREATE INDEX amorphos_assertions_age ON amorphos_assertions (keep_until);\n\n-- The answers that durable actions gave. Unix seconds.\nCREATE TABLE amorphos_answers (\n    sender TEXT NOT NULL,\n    id TEXT NOT NULL,\n    stored_at BIGINT NOT NULL,\n    payload TEXT NOT NULL,\n    PRIMARY KEY (sender, id)\n);\nCREATE INDEX amorphos_answers_age ON amorphos_answers (stored_at);\n\n-- Requests not yet answered. Unix milliseconds.\n-- `state` is ready, held (behind another with its order key) or dead.\n-- `due_at` is both the time of the next retry and the end of a replica's lease.\nCREATE TABLE amorphos_outbox (\n    seq BIGSERIAL PRIMARY KEY,\n    id TEXT NOT NULL UNIQUE,\n    host TEXT NOT NULL,\n    state TEXT NOT NULL,\n    order_key TEXT,\n    created_at BIGINT NOT NULL,\n    due_at BIGINT NOT NULL,\n    expires_at BIGINT NOT NULL,\n    attempts BIGINT NOT NULL DEFAULT 0,\n    last_error TEXT,\n    bytes BIGINT NOT NULL,\n    sender_protocol TEXT NOT NULL,\n    sender_service TEXT NOT NULL,\n    protocol TEXT NOT NULL,\n    service TEXT NOT NULL,\n    action TEXT NOT NULL,\n    payload TEXT NOT NULL\n);\nCREATE INDEX amorphos_outbox_due ON amorphos_outbox (host, due_at, seq) WHERE state = 'ready';\nCREATE INDEX amorphos_outbox_expiry ON amorphos_outbox (host, expires_at) WHERE state <> 'dead';\nCREATE INDEX amorphos_outbox_dead ON amorphos_outbox (host) WHERE state = 'dead';\nCREATE INDEX amorphos_outbox_order ON amorphos_outbox (host, order_key, state, seq)\n    WHERE order_key IS NOT NULL;\n\n-- The answers that our sends got. Unix seconds.\nCREATE TABLE amorphos_receipts (\n    id TEXT PRIMARY KEY,\n    stored_at BIGINT NOT NULL,\n    payload TEXT NOT NULL\n);\nCREATE INDEX amorphos_receipts_age ON amorphos_receipts (stored_at);\n
2	example	1	CREATE TABLE example_texts (seq BIGSERIAL PRIMARY KEY, sender TEXT NOT NULL, bytes BIGINT NOT NULL, text TEXT NOT NULL)
3	bridge	1	CREATE TABLE bridge_accounts (\n    id BIGSERIAL PRIMARY KEY,\n    protocol TEXT NOT NULL,\n    name TEXT NOT NULL,\n    hash TEXT NOT NULL,\n    UNIQUE (protocol, name)\n);\nCREATE TABLE bridge_sessions (\n    seq BIGSERIAL PRIMARY KEY,\n    id TEXT NOT NULL UNIQUE,\n    protocol TEXT NOT NULL,\n    host TEXT NOT NULL,\n    name TEXT NOT NULL,\n    account BIGINT,\n    replica TEXT NOT NULL,\n    expires BIGINT NOT NULL\n);\nCREATE INDEX bridge_sessions_by_name ON bridge_sessions (protocol, name);\nCREATE INDEX bridge_sessions_by_host ON bridge_sessions (protocol, host);\nCREATE INDEX bridge_sessions_by_expiry ON bridge_sessions (protocol, expires)
4	exon	1	CREATE TABLE exon_items (\n    id BIGSERIAL PRIMARY KEY,\n    name TEXT NOT NULL,\n    folded TEXT NOT NULL UNIQUE,\n    added BIGINT NOT NULL,\n    author TEXT NOT NULL,\n    comments TEXT NOT NULL\n)
5	yamtp	1	CREATE TABLE yamtp_records (\n    seq BIGINT PRIMARY KEY,\n    name TEXT NOT NULL,\n    json TEXT NOT NULL,\n    deleted BIGINT NOT NULL\n);\nCREATE UNIQUE INDEX yamtp_records_live ON yamtp_records (name) WHERE deleted = 0
6	mira	1	-- The id is the account's. An account that the operator added gets its row when first needed.\nCREATE TABLE mira_users (\n    id BIGINT PRIMARY KEY,\n    name TEXT NOT NULL,\n    email TEXT,\n    first_name TEXT,\n    last_name TEXT,\n    last_event BIGINT NOT NULL DEFAULT 0,\n    last_read BIGINT NOT NULL DEFAULT 0\n);\nCREATE INDEX mira_users_by_name ON mira_users (name);\nCREATE TABLE mira_events (\n    user_id BIGINT NOT NULL,\n    number BIGINT NOT NULL,\n    event TEXT NOT NULL,\n    PRIMARY KEY (user_id, number)\n);\nCREATE TABLE mira_readers (\n    session TEXT PRIMARY KEY,\n    user_id BIGINT NOT NULL,\n    host TEXT NOT NULL,\n    last_read BIGINT NOT NULL,\n    seen_at BIGINT NOT NULL\n);\nCREATE INDEX mira_readers_by_user ON mira_readers (user_id);\n-- This host's users, in groups of any host.\nCREATE TABLE mira_memberships (\n    ticket BIGSERIAL PRIMARY KEY,\n    user_id BIGINT NOT NULL,\n    group_name TEXT NOT NULL,\n    group_id BIGINT NOT NULL,\n    state TEXT NOT NULL,\n    UNIQUE (user_id, group_name)\n);\nCREATE INDEX mira_memberships_by_group ON mira_memberships (group_name);\nCREATE TABLE mira_unconfirmed (\n    id BIGSERIAL PRIMARY KEY,\n    user_id BIGINT NOT NULL,\n    target TEXT NOT NULL,\n    text TEXT NOT NULL,\n    sent_at BIGINT NOT NULL,\n    -- Its id in the outbox and when to look that up, until it is answered or dead.\n    letter TEXT,\n    check_at BIGINT\n);\nCREATE INDEX mira_unconfirmed_by_check ON mira_unconfirmed (check_at, id);\nCREATE INDEX mira_unconfirmed_by_user ON mira_unconfirmed (user_id, target, id);\nCREATE TABLE mira_groups (\n    id BIGSERIAL PRIMARY KEY,\n    name TEXT NOT NULL UNIQUE,\n    owner BIGINT NOT NULL,\n    creator BIGINT NOT NULL,\n    description TEXT NOT NULL DEFAULT '',\n    invitation_only BIGINT NOT NULL DEFAULT 0\n);\nCREATE INDEX mira_groups_by_creator ON mira_groups (creator);\n-- Users of any host, in this host's groups.\nCREATE TABLE mira_members (\n    seq BIGSERIAL PRIMARY KEY,\n    group_id BIGINT NOT NULL,\n    name TEXT NOT NULL,\n    host TEXT NOT NULL,\n    ticket BIGINT NOT NULL,\n    UNIQUE (group_id, name)\n);\nCREATE TABLE mira_invitations (\n    id BIGSERIAL PRIMARY KEY,\n    group_id BIGINT NOT NULL,\n    name TEXT NOT NULL,\n    expires BIGINT NOT NULL,\n    UNIQUE (group_id, name)\n)\n
7	mira-files	1	CREATE TABLE mira_files (\n    id BIGSERIAL PRIMARY KEY,\n    group_id BIGINT NOT NULL,\n    name TEXT NOT NULL,\n    UNIQUE (group_id, name)\n)
8	sabc	1	CREATE TABLE sabc_awaited (\n    id TEXT PRIMARY KEY,\n    responder TEXT NOT NULL,\n    responder_name TEXT NOT NULL,\n    asker TEXT NOT NULL,\n    asked_as TEXT NOT NULL,\n    due BIGINT NOT NULL\n);\nCREATE INDEX sabc_awaited_by_responder ON sabc_awaited (responder);\nCREATE INDEX sabc_awaited_by_asker ON sabc_awaited (asker);\nCREATE INDEX sabc_awaited_by_due ON sabc_awaited (due)
9	amorphos-host	2	-- The one row has the host's name and its stored clock, in milliseconds. `steady` began at wall time\n-- and never follows a step of it. `wall` is the wall time when the row was written, and `downtime`\n-- is how much of `steady` passed while the host was off.\n--\n-- From here on `due_at` and `not_before` are steady time. `expires_at`, and `stored_at` of answers,\n-- receipts and keys, are running time: steady time less the downtime.\nCREATE TABLE amorphos_host (\n    only_row BIGINT PRIMARY KEY,\n    name TEXT NOT NULL,\n    steady BIGINT NOT NULL,\n    wall BIGINT NOT NULL,\n    downtime BIGINT NOT NULL\n);\n\n-- Idempotency keys, each with a hash of what was sent under it. Seconds.\nCREATE TABLE amorphos_send_keys (\n    send_key TEXT PRIMARY KEY,\n    content TEXT NOT NULL,\n    id TEXT NOT NULL,\n    stored_at BIGINT NOT NULL\n);\nCREATE INDEX amorphos_send_keys_age ON amorphos_send_keys (stored_at);\n\n-- Patterns of blocked hosts. `blocked_at` is wall time in milliseconds. The one row of\n-- `amorphos_blocks_version` changes with them, so that replicas need not read them all to see a change.\nCREATE TABLE amorphos_blocks (\n    pattern TEXT PRIMARY KEY,\n    reason TEXT,\n    blocked_at BIGINT NOT NULL\n);\nCREATE TABLE amorphos_blocks_version (\n    only_row BIGINT PRIMARY KEY,\n    version TEXT NOT NULL\n);\n\n-- The latest sends that came in, a row for each try. Wall time in milliseconds.\nCREATE TABLE amorphos_arrivals (\n    seq BIGSERIAL PRIMARY KEY,\n    id TEXT NOT NULL,\n    sender TEXT NOT NULL,\n    address TEXT NOT NULL,\n    answered_at BIGINT NOT NULL,\n    link TEXT,\n    code TEXT NOT NULL\n);\nCREATE INDEX amorphos_arrivals_id ON amorphos_arrivals (id);\n\n-- `history` has a line for each try, latest first, with tabs between its attempt, wall time, link,\n-- code and error. A receipt's has a line before those, with the time of storing and the address.\nALTER TABLE amorphos_receipts ADD COLUMN history TEXT;\nALTER TABLE amorphos_outbox ADD COLUMN traceparent TEXT;\nALTER TABLE amorphos_outbox ADD COLUMN not_before BIGINT;\nALTER TABLE amorphos_outbox ADD COLUMN history TEXT;\nDROP INDEX amorphos_outbox_due;\nCREATE INDEX amorphos_outbox_service_due ON amorphos_outbox (host, protocol, service, due_at, seq)\n    WHERE state = 'ready';\nCREATE INDEX amorphos_outbox_in_run ON amorphos_outbox (due_at) WHERE state = 'held' AND attempts > 0;\nCREATE INDEX amorphos_outbox_delayed ON amorphos_outbox (host, order_key, not_before)\n    WHERE not_before IS NOT NULL AND state <> 'dead';\n
10	mira	2	-- How far each user had read by the end of each day, counted from 1970.\nCREATE TABLE mira_read_marks (\n    user_id BIGINT NOT NULL,\n    day BIGINT NOT NULL,\n    last_read BIGINT NOT NULL,\n    PRIMARY KEY (user_id, day)\n);\nCREATE INDEX mira_read_marks_by_day ON mira_read_marks (day)\n
11	amorphos-feeds	1	-- The topics that this host publishes. `feed` is "protocol/name". `head` is the number of the newest\n-- event and `tag` its tag. Events up to `removed` are past their retention. `oldest_at` is when the\n-- first event after those was stored. All times here are steady time, in milliseconds.\nCREATE TABLE amorphos_topics (\n    id BIGSERIAL PRIMARY KEY,\n    feed TEXT NOT NULL,\n    topic TEXT NOT NULL,\n    head BIGINT NOT NULL,\n    tag TEXT NOT NULL,\n    removed BIGINT NOT NULL,\n    oldest_at BIGINT,\n    UNIQUE (feed, topic)\n);\nCREATE INDEX amorphos_topics_age ON amorphos_topics (feed, oldest_at) WHERE oldest_at IS NOT NULL;\n\n-- An erased event has no payload. The row of a topic's last removed event stays for its tag, with\n-- `bytes` at -1. `trace` is a W3C traceparent.\nCREATE TABLE amorphos_events (\n    topic_id BIGINT NOT NULL,\n    number BIGINT NOT NULL,\n    tag TEXT NOT NULL,\n    stored_at BIGINT NOT NULL,\n    bytes BIGINT NOT NULL,\n    trace TEXT,\n    payload TEXT,\n    PRIMARY KEY (topic_id, number)\n);\n\n-- The topics that this host follows. `state` is following, retrying, stopped or removed. `place` is\n-- JSON, and `number` repeats its newest cursor. `version` rises with every change of either.\n-- `changed` is the count in amorphos_following when the application last changed the row.\n-- `problem` concerns this topic, and `feed_problem` its whole feed.\nCREATE TABLE amorphos_follows (\n    id BIGSERIAL PRIMARY KEY,\n    host TEXT NOT NULL,\n    feed TEXT NOT NULL,\n    name TEXT NOT NULL,\n    topic TEXT NOT NULL,\n    note TEXT NOT NULL,\n    skips_expired BIGINT NOT NULL,\n    created_at BIGINT NOT NULL,\n    state TEXT NOT NULL,\n    place TEXT NOT NULL,\n    number BIGINT,\n    head BIGINT NOT NULL,\n    version BIGINT NOT NULL,\n    changed BIGINT NOT NULL,\n    problem TEXT,\n    feed_problem TEXT,\n    UNIQUE (host, feed, name, topic)\n);\nCREATE INDEX amorphos_follows_changed ON amorphos_follows (changed);\n\n-- One row: the count of changes to follows.\nCREATE TABLE amorphos_following (\n    only_row BIGINT PRIMARY KEY,\n    changes BIGINT NOT NULL\n);\n\n-- One row: the replica that runs the follows, and until when. It stands apart, so that renewing it\n-- waits for no transaction of the application's.\nCREATE TABLE amorphos_following_lease (\n    only_row BIGINT PRIMARY KEY,\n    replica TEXT NOT NULL,\n    lease_ends BIGINT NOT NULL\n);\n
12	amorphos-acme	1	-- One account with each authority. `credentials` holds its URL and key.\nCREATE TABLE amorphos_acme_accounts (\n    directory TEXT PRIMARY KEY,\n    contact TEXT NOT NULL,\n    credentials TEXT NOT NULL\n);\n\n-- By authority too, so that replicas which are set up differently do not undo each other's work.\nCREATE TABLE amorphos_acme_certificates (\n    name TEXT NOT NULL,\n    directory TEXT NOT NULL,\n    -- Goes up with each change of `schedule`. The replica that raises it takes the next step.\n    version BIGINT NOT NULL,\n    schedule TEXT NOT NULL,\n    chain TEXT,\n    private_key TEXT,\n    challenge BYTEA,\n    PRIMARY KEY (name, directory)\n);\n
13	amorphos-tally	1	-- The bytes of `amorphos_answers`, summed by sender and by hour of `stored_at`. `newest` is the\n-- latest `stored_at` in the sum.\nCREATE TABLE amorphos_tally (\n    stored_hour BIGINT NOT NULL,\n    sender TEXT NOT NULL,\n    newest BIGINT NOT NULL,\n    bytes BIGINT NOT NULL,\n    PRIMARY KEY (stored_hour, sender)\n);\n\n-- The tally has the answers whose `stored_at` is before `up_to`.\nCREATE TABLE amorphos_tallied (\n    only_row BIGINT PRIMARY KEY,\n    up_to BIGINT NOT NULL\n);\nINSERT INTO amorphos_tallied VALUES (1, 0);\n
14	amorphos-acme-orders	1	-- The order that the authority has been asked to finalize, until its certificate is stored.\n-- `private_key` is that certificate's key, as PEM. `placed_at` is in Unix seconds.\nCREATE TABLE amorphos_acme_orders (\n    name TEXT NOT NULL,\n    directory TEXT NOT NULL,\n    url TEXT NOT NULL,\n    private_key TEXT NOT NULL,\n    placed_at BIGINT NOT NULL,\n    PRIMARY KEY (name, directory)\n);\n
15	amorphos-statements	1	CREATE TABLE amorphos_statement_keys (id BIGINT PRIMARY KEY, history TEXT NOT NULL);\n        CREATE TABLE amorphos_statement_issuers (\n            host TEXT PRIMARY KEY, jwks TEXT NOT NULL, fetched_at BIGINT NOT NULL);\n        CREATE INDEX amorphos_statement_issuers_by_age ON amorphos_statement_issuers (fetched_at)
16	amorphos-files	1	CREATE TABLE amorphos_files (\n            number BIGSERIAL PRIMARY KEY, id TEXT NOT NULL UNIQUE, sha256 TEXT NOT NULL,\n            bytes BIGINT NOT NULL, media_type TEXT, name TEXT, readers TEXT NOT NULL,\n            stored_at BIGINT NOT NULL, ends_at BIGINT NOT NULL);\n        CREATE INDEX amorphos_files_by_end ON amorphos_files (ends_at)
17	amorphos-tokens	1	CREATE TABLE amorphos_tokens (\n        name TEXT PRIMARY KEY, hash TEXT NOT NULL, protocols TEXT NOT NULL, added TEXT NOT NULL)
\.


--
-- Data for Name: amorphos_send_keys; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.amorphos_send_keys (send_key, content, id, stored_at) FROM stdin;
later#1	c0cbf83c6c47943809e25017999b02bf	s3a1eed181db95bde0000002	1797752169
\.


--
-- Data for Name: amorphos_statement_issuers; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.amorphos_statement_issuers (host, jwks, fetched_at) FROM stdin;
a.example	{"keys":[]}	4102444800
\.


--
-- Data for Name: amorphos_statement_keys; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.amorphos_statement_keys (id, history) FROM stdin;
1	{\n  "format": 1,\n  "keys": [\n    {\n      "kid": "VNVluIJ9eynbni_Z9KHYlg",\n      "made-at": 1798162562,\n      "public": "cWQUGFcJ5xmMpSUwzazc7eC3J9yJYF93gU_nE_Y3Qw4",\n      "retired-at": 1798162562,\n      "seed": null,\n      "withdrawn": false\n    }\n  ]\n}\n
\.


--
-- Data for Name: amorphos_tallied; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.amorphos_tallied (only_row, up_to) FROM stdin;
1	0
\.


--
-- Data for Name: amorphos_tally; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.amorphos_tally (stored_hour, sender, newest, bytes) FROM stdin;
1139568	a.example	4102444800	12345
\.


--
-- Data for Name: amorphos_tokens; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.amorphos_tokens (name, hash, protocols, added) FROM stdin;
shop	c572f4ae6e1ded04a1c56bc93c7f1666c3fa0251820cbee07e39e5ac88891453	orders	2026-12-25T03:53:08Z
\.


--
-- Data for Name: amorphos_topics; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.amorphos_topics (id, feed, topic, head, tag, removed, oldest_at) FROM stdin;
1	blog/posts	thé	5	208b0ee190826a80	2	1798123815195
\.


--
-- Data for Name: bridge_accounts; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.bridge_accounts (id, protocol, name, hash) FROM stdin;
1	yamtp	ada	$argon2id$v=19$m=19456,t=2,p=1$6fQl+vnYeK3lbSFVRrbvZA$b2zw9CVK0Oh+wFFfinfHcHZchypxP6XWb+Gkztkzt68
2	mira	bob	$argon2id$v=19$m=19456,t=2,p=1$Q0kH9ERGENSQS0BvhovVIw$Jdmpwuw4N75kwtsx9pSyJ4rTGMgVkaMkKM7h039/q4w
3	exon	grace	$argon2id$v=19$m=19456,t=2,p=1$odLQgwdgyA8Sbo9WqpCX5g$YBu2wVqTCDuydquBFRSgmDDXzFtsh/LG+J4SH4OAn3g
4	yamtp	grace	$argon2id$v=19$m=19456,t=2,p=1$Rgd3zRshRAMqx4B9zvIaIQ$EBsdwiVJ4d7C8eIwyxjBqk9uw3WTZFUaRg07F2dqiXc
5	mira	grace	$argon2id$v=19$m=19456,t=2,p=1$VO0nihG6Vf412/uKVIHBgA$LppTnp/TKwXr34CzCZ+UpOFU0XpzCSgPnqZjo9uJ7CM
6	sabc	grace	$argon2id$v=19$m=19456,t=2,p=1$gS4uZXr/2+qHyJOuEXsqUw$RhLDoTqyHmEeAZRPPW93uTAOHWFg7X6ZyFPpnyHXemw
\.


--
-- Data for Name: bridge_sessions; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.bridge_sessions (seq, id, protocol, host, name, account, replica, expires) FROM stdin;
3	prrfLO36FncrFvRoIW5VbO3JTHmaWRou-2ei3ikD-Ec	exon	b.example	grace	3	46f2a6e24203f994	4102444800000
4	SoEsiLlB_inHtQ78Hs0b-QJ9ZW9sICu0YHq6zpIHqsU	mira	b.example	grace	5	46f2a6e24203f994	4102444800000
\.


--
-- Data for Name: example_texts; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.example_texts (seq, sender, bytes, text) FROM stdin;
1	a.example	25	Grüße, 世界￿0!
\.


--
-- Data for Name: exon_items; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.exon_items (id, name, folded, added, author, comments) FROM stdin;
1	Lamp	lamp	1797752162	anon	Flickers.
2	Théière	théière	1797752163	anon	Ça chauffe.
\.


--
-- Data for Name: mira_events; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.mira_events (user_id, number, event) FROM stdin;
2	1	{"joined":{"user":"ada@a.example","group":"team"}}
2	2	{"message":{"from":"ada@a.example","to":"team","text":"Hello, Bob","time":1797752162}}
2	3	{"message":{"from":"bob","to":"team","text":"Hello, Ada","time":1797752162}}
5	1	{"message":{"from":"grace","to":"club","text":"Grüße","time":1797752776}}
\.


--
-- Data for Name: mira_files; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.mira_files (id, group_id, name) FROM stdin;
1	2	plan.txt
\.


--
-- Data for Name: mira_groups; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.mira_groups (id, name, owner, creator, description, invitation_only) FROM stdin;
1	team	2	2		0
2	club	5	5		0
\.


--
-- Data for Name: mira_invitations; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.mira_invitations (id, group_id, name, expires) FROM stdin;
1	2	ada@a.example	4102444800
\.


--
-- Data for Name: mira_members; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.mira_members (seq, group_id, name, host, ticket) FROM stdin;
1	1	bob		1
2	1	ada@a.example	a.example	1
3	2	grace		2
\.


--
-- Data for Name: mira_memberships; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.mira_memberships (ticket, user_id, group_name, group_id, state) FROM stdin;
1	2	team	1	live
2	5	club	2	live
\.


--
-- Data for Name: mira_read_marks; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.mira_read_marks (user_id, day, last_read) FROM stdin;
2	47482	0
\.


--
-- Data for Name: mira_readers; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.mira_readers (session, user_id, host, last_read, seen_at) FROM stdin;
SoEsiLlB_inHtQ78Hs0b-QJ9ZW9sICu0YHq6zpIHqsU	2	b.example	3	4102444800
\.


--
-- Data for Name: mira_unconfirmed; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.mira_unconfirmed (id, user_id, target, text, sent_at, letter, check_at) FROM stdin;
1	2	team@gone.invalid	Anyone there?	4102444800	\N	\N
\.


--
-- Data for Name: mira_users; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.mira_users (id, name, email, first_name, last_name, last_event, last_read) FROM stdin;
2	bob	bob@mail.example	bob	\N	3	3
5	grace	\N	\N	\N	1	0
\.


--
-- Data for Name: sabc_awaited; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.sabc_awaited (id, responder, responder_name, asker, asked_as, due) FROM stdin;
5be1c07d92f4a836	local bob	bob	a.example ada	1	4102444800000
\.


--
-- Data for Name: yamtp_records; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.yamtp_records (seq, name, json, deleted) FROM stdin;
1	colour	"green"	0
2	couleur	"vert"	0
\.


--
-- Name: amorphos_arrivals_seq_seq; Type: SEQUENCE SET; Schema: public; Owner: -
--

SELECT pg_catalog.setval('public.amorphos_arrivals_seq_seq', 1, true);


--
-- Name: amorphos_files_number_seq; Type: SEQUENCE SET; Schema: public; Owner: -
--

SELECT pg_catalog.setval('public.amorphos_files_number_seq', 1, true);


--
-- Name: amorphos_follows_id_seq; Type: SEQUENCE SET; Schema: public; Owner: -
--

SELECT pg_catalog.setval('public.amorphos_follows_id_seq', 1, true);


--
-- Name: amorphos_outbox_seq_seq; Type: SEQUENCE SET; Schema: public; Owner: -
--

SELECT pg_catalog.setval('public.amorphos_outbox_seq_seq', 8, true);


--
-- Name: amorphos_schemas_id_seq; Type: SEQUENCE SET; Schema: public; Owner: -
--

SELECT pg_catalog.setval('public.amorphos_schemas_id_seq', 17, true);


--
-- Name: amorphos_topics_id_seq; Type: SEQUENCE SET; Schema: public; Owner: -
--

SELECT pg_catalog.setval('public.amorphos_topics_id_seq', 5, true);


--
-- Name: bridge_accounts_id_seq; Type: SEQUENCE SET; Schema: public; Owner: -
--

SELECT pg_catalog.setval('public.bridge_accounts_id_seq', 6, true);


--
-- Name: bridge_sessions_seq_seq; Type: SEQUENCE SET; Schema: public; Owner: -
--

SELECT pg_catalog.setval('public.bridge_sessions_seq_seq', 4, true);


--
-- Name: example_texts_seq_seq; Type: SEQUENCE SET; Schema: public; Owner: -
--

SELECT pg_catalog.setval('public.example_texts_seq_seq', 1, true);


--
-- Name: exon_items_id_seq; Type: SEQUENCE SET; Schema: public; Owner: -
--

SELECT pg_catalog.setval('public.exon_items_id_seq', 2, true);


--
-- Name: mira_files_id_seq; Type: SEQUENCE SET; Schema: public; Owner: -
--

SELECT pg_catalog.setval('public.mira_files_id_seq', 1, true);


--
-- Name: mira_groups_id_seq; Type: SEQUENCE SET; Schema: public; Owner: -
--

SELECT pg_catalog.setval('public.mira_groups_id_seq', 2, true);


--
-- Name: mira_invitations_id_seq; Type: SEQUENCE SET; Schema: public; Owner: -
--

SELECT pg_catalog.setval('public.mira_invitations_id_seq', 1, true);


--
-- Name: mira_members_seq_seq; Type: SEQUENCE SET; Schema: public; Owner: -
--

SELECT pg_catalog.setval('public.mira_members_seq_seq', 3, true);


--
-- Name: mira_memberships_ticket_seq; Type: SEQUENCE SET; Schema: public; Owner: -
--

SELECT pg_catalog.setval('public.mira_memberships_ticket_seq', 2, true);


--
-- Name: mira_unconfirmed_id_seq; Type: SEQUENCE SET; Schema: public; Owner: -
--

SELECT pg_catalog.setval('public.mira_unconfirmed_id_seq', 1, true);


--
-- Name: amorphos_acme_accounts amorphos_acme_accounts_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.amorphos_acme_accounts
    ADD CONSTRAINT amorphos_acme_accounts_pkey PRIMARY KEY (directory);


--
-- Name: amorphos_acme_certificates amorphos_acme_certificates_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.amorphos_acme_certificates
    ADD CONSTRAINT amorphos_acme_certificates_pkey PRIMARY KEY (name, directory);


--
-- Name: amorphos_acme_orders amorphos_acme_orders_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.amorphos_acme_orders
    ADD CONSTRAINT amorphos_acme_orders_pkey PRIMARY KEY (name, directory);


--
-- Name: amorphos_answers amorphos_answers_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.amorphos_answers
    ADD CONSTRAINT amorphos_answers_pkey PRIMARY KEY (sender, id);


--
-- Name: amorphos_arrivals amorphos_arrivals_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.amorphos_arrivals
    ADD CONSTRAINT amorphos_arrivals_pkey PRIMARY KEY (seq);


--
-- Name: amorphos_assertions amorphos_assertions_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.amorphos_assertions
    ADD CONSTRAINT amorphos_assertions_pkey PRIMARY KEY (id);


--
-- Name: amorphos_blocks amorphos_blocks_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.amorphos_blocks
    ADD CONSTRAINT amorphos_blocks_pkey PRIMARY KEY (pattern);


--
-- Name: amorphos_blocks_version amorphos_blocks_version_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.amorphos_blocks_version
    ADD CONSTRAINT amorphos_blocks_version_pkey PRIMARY KEY (only_row);


--
-- Name: amorphos_events amorphos_events_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.amorphos_events
    ADD CONSTRAINT amorphos_events_pkey PRIMARY KEY (topic_id, number);


--
-- Name: amorphos_files amorphos_files_id_key; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.amorphos_files
    ADD CONSTRAINT amorphos_files_id_key UNIQUE (id);


--
-- Name: amorphos_files amorphos_files_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.amorphos_files
    ADD CONSTRAINT amorphos_files_pkey PRIMARY KEY (number);


--
-- Name: amorphos_following_lease amorphos_following_lease_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.amorphos_following_lease
    ADD CONSTRAINT amorphos_following_lease_pkey PRIMARY KEY (only_row);


--
-- Name: amorphos_following amorphos_following_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.amorphos_following
    ADD CONSTRAINT amorphos_following_pkey PRIMARY KEY (only_row);


--
-- Name: amorphos_follows amorphos_follows_host_feed_name_topic_key; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.amorphos_follows
    ADD CONSTRAINT amorphos_follows_host_feed_name_topic_key UNIQUE (host, feed, name, topic);


--
-- Name: amorphos_follows amorphos_follows_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.amorphos_follows
    ADD CONSTRAINT amorphos_follows_pkey PRIMARY KEY (id);


--
-- Name: amorphos_host amorphos_host_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.amorphos_host
    ADD CONSTRAINT amorphos_host_pkey PRIMARY KEY (only_row);


--
-- Name: amorphos_identity amorphos_identity_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.amorphos_identity
    ADD CONSTRAINT amorphos_identity_pkey PRIMARY KEY (only_row);


--
-- Name: amorphos_outbox amorphos_outbox_id_key; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.amorphos_outbox
    ADD CONSTRAINT amorphos_outbox_id_key UNIQUE (id);


--
-- Name: amorphos_outbox amorphos_outbox_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.amorphos_outbox
    ADD CONSTRAINT amorphos_outbox_pkey PRIMARY KEY (seq);


--
-- Name: amorphos_receipts amorphos_receipts_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.amorphos_receipts
    ADD CONSTRAINT amorphos_receipts_pkey PRIMARY KEY (id);


--
-- Name: amorphos_schemas amorphos_schemas_name_version_key; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.amorphos_schemas
    ADD CONSTRAINT amorphos_schemas_name_version_key UNIQUE (name, version);


--
-- Name: amorphos_schemas amorphos_schemas_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.amorphos_schemas
    ADD CONSTRAINT amorphos_schemas_pkey PRIMARY KEY (id);


--
-- Name: amorphos_send_keys amorphos_send_keys_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.amorphos_send_keys
    ADD CONSTRAINT amorphos_send_keys_pkey PRIMARY KEY (send_key);


--
-- Name: amorphos_statement_issuers amorphos_statement_issuers_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.amorphos_statement_issuers
    ADD CONSTRAINT amorphos_statement_issuers_pkey PRIMARY KEY (host);


--
-- Name: amorphos_statement_keys amorphos_statement_keys_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.amorphos_statement_keys
    ADD CONSTRAINT amorphos_statement_keys_pkey PRIMARY KEY (id);


--
-- Name: amorphos_tallied amorphos_tallied_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.amorphos_tallied
    ADD CONSTRAINT amorphos_tallied_pkey PRIMARY KEY (only_row);


--
-- Name: amorphos_tally amorphos_tally_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.amorphos_tally
    ADD CONSTRAINT amorphos_tally_pkey PRIMARY KEY (stored_hour, sender);


--
-- Name: amorphos_tokens amorphos_tokens_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.amorphos_tokens
    ADD CONSTRAINT amorphos_tokens_pkey PRIMARY KEY (name);


--
-- Name: amorphos_topics amorphos_topics_feed_topic_key; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.amorphos_topics
    ADD CONSTRAINT amorphos_topics_feed_topic_key UNIQUE (feed, topic);


--
-- Name: amorphos_topics amorphos_topics_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.amorphos_topics
    ADD CONSTRAINT amorphos_topics_pkey PRIMARY KEY (id);


--
-- Name: bridge_accounts bridge_accounts_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.bridge_accounts
    ADD CONSTRAINT bridge_accounts_pkey PRIMARY KEY (id);


--
-- Name: bridge_accounts bridge_accounts_protocol_name_key; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.bridge_accounts
    ADD CONSTRAINT bridge_accounts_protocol_name_key UNIQUE (protocol, name);


--
-- Name: bridge_sessions bridge_sessions_id_key; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.bridge_sessions
    ADD CONSTRAINT bridge_sessions_id_key UNIQUE (id);


--
-- Name: bridge_sessions bridge_sessions_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.bridge_sessions
    ADD CONSTRAINT bridge_sessions_pkey PRIMARY KEY (seq);


--
-- Name: example_texts example_texts_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.example_texts
    ADD CONSTRAINT example_texts_pkey PRIMARY KEY (seq);


--
-- Name: exon_items exon_items_folded_key; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.exon_items
    ADD CONSTRAINT exon_items_folded_key UNIQUE (folded);


--
-- Name: exon_items exon_items_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.exon_items
    ADD CONSTRAINT exon_items_pkey PRIMARY KEY (id);


--
-- Name: mira_events mira_events_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.mira_events
    ADD CONSTRAINT mira_events_pkey PRIMARY KEY (user_id, number);


--
-- Name: mira_files mira_files_group_id_name_key; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.mira_files
    ADD CONSTRAINT mira_files_group_id_name_key UNIQUE (group_id, name);


--
-- Name: mira_files mira_files_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.mira_files
    ADD CONSTRAINT mira_files_pkey PRIMARY KEY (id);


--
-- Name: mira_groups mira_groups_name_key; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.mira_groups
    ADD CONSTRAINT mira_groups_name_key UNIQUE (name);


--
-- Name: mira_groups mira_groups_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.mira_groups
    ADD CONSTRAINT mira_groups_pkey PRIMARY KEY (id);


--
-- Name: mira_invitations mira_invitations_group_id_name_key; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.mira_invitations
    ADD CONSTRAINT mira_invitations_group_id_name_key UNIQUE (group_id, name);


--
-- Name: mira_invitations mira_invitations_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.mira_invitations
    ADD CONSTRAINT mira_invitations_pkey PRIMARY KEY (id);


--
-- Name: mira_members mira_members_group_id_name_key; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.mira_members
    ADD CONSTRAINT mira_members_group_id_name_key UNIQUE (group_id, name);


--
-- Name: mira_members mira_members_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.mira_members
    ADD CONSTRAINT mira_members_pkey PRIMARY KEY (seq);


--
-- Name: mira_memberships mira_memberships_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.mira_memberships
    ADD CONSTRAINT mira_memberships_pkey PRIMARY KEY (ticket);


--
-- Name: mira_memberships mira_memberships_user_id_group_name_key; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.mira_memberships
    ADD CONSTRAINT mira_memberships_user_id_group_name_key UNIQUE (user_id, group_name);


--
-- Name: mira_read_marks mira_read_marks_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.mira_read_marks
    ADD CONSTRAINT mira_read_marks_pkey PRIMARY KEY (user_id, day);


--
-- Name: mira_readers mira_readers_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.mira_readers
    ADD CONSTRAINT mira_readers_pkey PRIMARY KEY (session);


--
-- Name: mira_unconfirmed mira_unconfirmed_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.mira_unconfirmed
    ADD CONSTRAINT mira_unconfirmed_pkey PRIMARY KEY (id);


--
-- Name: mira_users mira_users_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.mira_users
    ADD CONSTRAINT mira_users_pkey PRIMARY KEY (id);


--
-- Name: sabc_awaited sabc_awaited_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.sabc_awaited
    ADD CONSTRAINT sabc_awaited_pkey PRIMARY KEY (id);


--
-- Name: yamtp_records yamtp_records_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.yamtp_records
    ADD CONSTRAINT yamtp_records_pkey PRIMARY KEY (seq);


--
-- Name: amorphos_answers_age; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX amorphos_answers_age ON public.amorphos_answers USING btree (stored_at);


--
-- Name: amorphos_arrivals_id; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX amorphos_arrivals_id ON public.amorphos_arrivals USING btree (id);


--
-- Name: amorphos_assertions_age; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX amorphos_assertions_age ON public.amorphos_assertions USING btree (keep_until);


--
-- Name: amorphos_files_by_end; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX amorphos_files_by_end ON public.amorphos_files USING btree (ends_at);


--
-- Name: amorphos_follows_changed; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX amorphos_follows_changed ON public.amorphos_follows USING btree (changed);


--
-- Name: amorphos_outbox_dead; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX amorphos_outbox_dead ON public.amorphos_outbox USING btree (host) WHERE (state = 'dead'::text);


--
-- Name: amorphos_outbox_delayed; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX amorphos_outbox_delayed ON public.amorphos_outbox USING btree (host, order_key, not_before) WHERE ((not_before IS NOT NULL) AND (state <> 'dead'::text));


--
-- Name: amorphos_outbox_expiry; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX amorphos_outbox_expiry ON public.amorphos_outbox USING btree (host, expires_at) WHERE (state <> 'dead'::text);


--
-- Name: amorphos_outbox_in_run; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX amorphos_outbox_in_run ON public.amorphos_outbox USING btree (due_at) WHERE ((state = 'held'::text) AND (attempts > 0));


--
-- Name: amorphos_outbox_order; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX amorphos_outbox_order ON public.amorphos_outbox USING btree (host, order_key, state, seq) WHERE (order_key IS NOT NULL);


--
-- Name: amorphos_outbox_service_due; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX amorphos_outbox_service_due ON public.amorphos_outbox USING btree (host, protocol, service, due_at, seq) WHERE (state = 'ready'::text);


--
-- Name: amorphos_receipts_age; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX amorphos_receipts_age ON public.amorphos_receipts USING btree (stored_at);


--
-- Name: amorphos_send_keys_age; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX amorphos_send_keys_age ON public.amorphos_send_keys USING btree (stored_at);


--
-- Name: amorphos_statement_issuers_by_age; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX amorphos_statement_issuers_by_age ON public.amorphos_statement_issuers USING btree (fetched_at);


--
-- Name: amorphos_topics_age; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX amorphos_topics_age ON public.amorphos_topics USING btree (feed, oldest_at) WHERE (oldest_at IS NOT NULL);


--
-- Name: bridge_sessions_by_expiry; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX bridge_sessions_by_expiry ON public.bridge_sessions USING btree (protocol, expires);


--
-- Name: bridge_sessions_by_host; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX bridge_sessions_by_host ON public.bridge_sessions USING btree (protocol, host);


--
-- Name: bridge_sessions_by_name; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX bridge_sessions_by_name ON public.bridge_sessions USING btree (protocol, name);


--
-- Name: mira_groups_by_creator; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX mira_groups_by_creator ON public.mira_groups USING btree (creator);


--
-- Name: mira_memberships_by_group; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX mira_memberships_by_group ON public.mira_memberships USING btree (group_name);


--
-- Name: mira_read_marks_by_day; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX mira_read_marks_by_day ON public.mira_read_marks USING btree (day);


--
-- Name: mira_readers_by_user; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX mira_readers_by_user ON public.mira_readers USING btree (user_id);


--
-- Name: mira_unconfirmed_by_check; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX mira_unconfirmed_by_check ON public.mira_unconfirmed USING btree (check_at, id);


--
-- Name: mira_unconfirmed_by_user; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX mira_unconfirmed_by_user ON public.mira_unconfirmed USING btree (user_id, target, id);


--
-- Name: mira_users_by_name; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX mira_users_by_name ON public.mira_users USING btree (name);


--
-- Name: sabc_awaited_by_asker; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX sabc_awaited_by_asker ON public.sabc_awaited USING btree (asker);


--
-- Name: sabc_awaited_by_due; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX sabc_awaited_by_due ON public.sabc_awaited USING btree (due);


--
-- Name: sabc_awaited_by_responder; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX sabc_awaited_by_responder ON public.sabc_awaited USING btree (responder);


--
-- Name: yamtp_records_live; Type: INDEX; Schema: public; Owner: -
--

CREATE UNIQUE INDEX yamtp_records_live ON public.yamtp_records USING btree (name) WHERE (deleted = 0);


--
-- PostgreSQL database dump complete
--



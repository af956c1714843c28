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
-- Name: amorphos_replicas; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.amorphos_replicas (
    id text NOT NULL,
    stamp bigint NOT NULL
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
-- Name: amorphos_arrivals seq; Type: DEFAULT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.amorphos_arrivals ALTER COLUMN seq SET DEFAULT nextval('public.amorphos_arrivals_seq_seq'::regclass);


--
-- Name: amorphos_outbox seq; Type: DEFAULT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.amorphos_outbox ALTER COLUMN seq SET DEFAULT nextval('public.amorphos_outbox_seq_seq'::regclass);


--
-- Name: amorphos_schemas id; Type: DEFAULT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.amorphos_schemas ALTER COLUMN id SET DEFAULT nextval('public.amorphos_schemas_id_seq'::regclass);


--
-- Data for Name: amorphos_answers; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.amorphos_answers (sender, id, stored_at, payload) FROM stdin;
\.


--
-- Data for Name: amorphos_arrivals; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.amorphos_arrivals (seq, id, sender, address, answered_at, link, code) FROM stdin;
\.


--
-- Data for Name: amorphos_assertions; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.amorphos_assertions (id, keep_until) FROM stdin;
\.


--
-- Data for Name: amorphos_blocks; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.amorphos_blocks (pattern, reason, blocked_at) FROM stdin;
\.


--
-- Data for Name: amorphos_blocks_version; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.amorphos_blocks_version (only_row, version) FROM stdin;
\.


--
-- Data for Name: amorphos_host; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.amorphos_host (only_row, name, steady, wall, downtime) FROM stdin;
1	b.example	1798157306780	1798157306785	0
\.


--
-- Data for Name: amorphos_identity; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.amorphos_identity (only_row, name, keys) FROM stdin;
1	b.example	{\n  "format": 1,\n  "keys": [\n    {\n      "seed": "jmnmnuKra-KgFr0Rcg6mfH9K8GNYqT6K1Lc5cuqpThM",\n      "signs-from": 0,\n      "withdrawn-at": null\n    }\n  ],\n  "token-secret": "3f3354f9dfb4972d82e004a96ce5560cc6d667212d1f8f52c7fe20a57e8fdac8"\n}\n
\.


--
-- Data for Name: amorphos_outbox; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.amorphos_outbox (seq, id, host, state, order_key, created_at, due_at, expires_at, attempts, last_error, bytes, sender_protocol, sender_service, protocol, service, action, payload, traceparent, not_before, history) FROM stdin;
\.


--
-- Data for Name: amorphos_receipts; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.amorphos_receipts (id, stored_at, payload, history) FROM stdin;
\.


--
-- Data for Name: amorphos_replicas; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.amorphos_replicas (id, stamp) FROM stdin;
8e7a5e88f7016085	1798157306
\.


--
-- Data for Name: amorphos_schemas; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.amorphos_schemas (id, name, version, statements) FROM stdin;
1	amorphos-host	1	-- Only on PostgreSQL does this have its one row; a SQLite host keeps its keys in a file.\nCREATE TABLE amorphos_identity (\n    only_row BIGINT PRIMARY KEY,\n    name TEXT NOT NULL,\n    keys TEXT NOT NULL\n);\n\n-- Assertions already accepted, by a hash of issuer and jti. Unix seconds.\nCREATE TABLE amorphos_assertions (\n    id TEXT PRIMARY KEY,\n    keep_until BIGINT NOT NULL\n);\nCREATE INDEX amorphos_assertions_age ON amorphos_assertions (keep_until);\n\n-- The answers that durable actions gave. Unix seconds.\nCREATE TABLE amorphos_answers (\n    sender TEXT NOT NULL,\n    id TEXT NOT NULL,\n    stored_at BIGINT NOT NULL,\n    payload TEXT NOT NULL,\n    PRIMARY KEY (sender, id)\n);\nCREATE INDEX amorphos_answers_age ON amorphos_answers (stored_at);\n\n-- Requests not yet answered. Unix milliseconds.\n-- `state` is ready, held (behind another with its order key) or dead.\n-- `due_at` is both the time of the next retry and the end of a replica's lease.\nCREATE TABLE amorphos_outbox (\n    seq BIGSERIAL PRIMARY KEY,\n    id TEXT NOT NULL UNIQUE,\n    host TEXT NOT NULL,\n    state TEXT NOT NULL,\n    order_key TEXT,\n    created_at BIGINT NOT NULL,\n    due_at BIGINT NOT NULL,\n    expires_at BIGINT NOT NULL,\n    attempts BIGINT NOT NULL DEFAULT 0,\n    last_error TEXT,\n    bytes BIGINT NOT NULL,\n    sender_protocol TEXT NOT NULL,\n    sender_service TEXT NOT NULL,\n    protocol TEXT NOT NULL,\n    service TEXT NOT NULL,\n    action TEXT NOT NULL,\n    payload TEXT NOT NULL\n);\nCREATE INDEX amorphos_outbox_due ON amorphos_outbox (host, due_at, seq) WHERE state = 'ready';\nCREATE INDEX amorphos_outbox_expiry ON amorphos_outbox (host, expires_at) WHERE state <> 'dead';\nCREATE INDEX amorphos_outbox_dead ON amorphos_outbox (host) WHERE state = 'dead';\nCREATE INDEX amorphos_outbox_order ON amorphos_outbox (host, order_key, state, seq)\n    WHERE order_key IS NOT NULL;\n\n-- The answers that our sends got. Unix seconds.\nCREATE TABLE amorphos_receipts (\n    id TEXT PRIMARY KEY,\n    stored_at BIGINT NOT NULL,\n    payload TEXT NOT NULL\n);\nCREATE INDEX amorphos_receipts_age ON amorphos_receipts (stored_at);\n
2	amorphos-host	2	-- The one row has the host's name and its stored clock, in milliseconds. `steady` began at wall time\n-- and never follows a step of it. `wall` is the wall time when the row was written, and `downtime`\n-- is how much of `steady` passed while the host was off.\n--\n-- From here on `due_at` and `not_before` are steady time. `expires_at`, and `stored_at` of answers,\n-- receipts and keys, are running time: steady time less the downtime.\nCREATE TABLE amorphos_host (\n    only_row BIGINT PRIMARY KEY,\n    name TEXT NOT NULL,\n    steady BIGINT NOT NULL,\n    wall BIGINT NOT NULL,\n    downtime BIGINT NOT NULL\n);\n\n-- Idempotency keys, each with a hash of what was sent under it. Seconds.\nCREATE TABLE amorphos_send_keys (\n    send_key TEXT PRIMARY KEY,\n    content TEXT NOT NULL,\n    id TEXT NOT NULL,\n    stored_at BIGINT NOT NULL\n);\nCREATE INDEX amorphos_send_keys_age ON amorphos_send_keys (stored_at);\n\n-- Patterns of blocked hosts. `blocked_at` is wall time in milliseconds. The one row of\n-- `amorphos_blocks_version` changes with them, so that replicas need not read them all to see a change.\nCREATE TABLE amorphos_blocks (\n    pattern TEXT PRIMARY KEY,\n    reason TEXT,\n    blocked_at BIGINT NOT NULL\n);\nCREATE TABLE amorphos_blocks_version (\n    only_row BIGINT PRIMARY KEY,\n    version TEXT NOT NULL\n);\n\n-- The latest sends that came in, a row for each try. Wall time in milliseconds.\nCREATE TABLE amorphos_arrivals (\n    seq BIGSERIAL PRIMARY KEY,\n    id TEXT NOT NULL,\n    sender TEXT NOT NULL,\n    address TEXT NOT NULL,\n    answered_at BIGINT NOT NULL,\n    link TEXT,\n    code TEXT NOT NULL\n);\nCREATE INDEX amorphos_arrivals_id ON amorphos_arrivals (id);\n\n-- `history` has a line for each try, latest first, with tabs between its attempt, wall time, link,\n-- code and error. A receipt's has a line before those, with the time of storing and the address.\nALTER TABLE amorphos_receipts ADD COLUMN history TEXT;\nALTER TABLE amorphos_outbox ADD COLUMN traceparent TEXT;\nALTER TABLE amorphos_outbox ADD COLUMN not_before BIGINT;\nALTER TABLE amorphos_outbox ADD COLUMN history TEXT;\nDROP INDEX amorphos_outbox_due;\nCREATE INDEX amorphos_outbox_service_due ON amorphos_outbox (host, protocol, service, due_at, seq)\n    WHERE state = 'ready';\nCREATE INDEX amorphos_outbox_in_run ON amorphos_outbox (due_at) WHERE state = 'held' AND attempts > 0;\nCREATE INDEX amorphos_outbox_delayed ON amorphos_outbox (host, order_key, not_before)\n    WHERE not_before IS NOT NULL AND state <> 'dead';\n
3	amorphos-cluster	1	CREATE TABLE amorphos_replicas (id TEXT PRIMARY KEY, stamp BIGINT NOT NULL)
\.


--
-- Data for Name: amorphos_send_keys; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.amorphos_send_keys (send_key, content, id, stored_at) FROM stdin;
\.


--
-- Name: amorphos_arrivals_seq_seq; Type: SEQUENCE SET; Schema: public; Owner: -
--

SELECT pg_catalog.setval('public.amorphos_arrivals_seq_seq', 1, false);


--
-- Name: amorphos_outbox_seq_seq; Type: SEQUENCE SET; Schema: public; Owner: -
--

SELECT pg_catalog.setval('public.amorphos_outbox_seq_seq', 1, false);


--
-- Name: amorphos_schemas_id_seq; Type: SEQUENCE SET; Schema: public; Owner: -
--

SELECT pg_catalog.setval('public.amorphos_schemas_id_seq', 3, true);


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
-- Name: amorphos_replicas amorphos_replicas_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.amorphos_replicas
    ADD CONSTRAINT amorphos_replicas_pkey PRIMARY KEY (id);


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
-- PostgreSQL database dump complete
--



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
CREATE SCHEMA probewise;
SET default_tablespace = '';
SET default_table_access_method = heap;
CREATE TABLE probewise.episodes (
    fingerprint text NOT NULL,
    version bigint NOT NULL,
    key text NOT NULL,
    starts_at text NOT NULL,
    is_resolved boolean NOT NULL,
    noted_at bigint NOT NULL
);
CREATE TABLE probewise.format (
    version bigint
);
CREATE TABLE probewise.incidents (
    id text NOT NULL COLLATE pg_catalog."C",
    key text,
    model text NOT NULL,
    fingerprint text NOT NULL,
    target text NOT NULL,
    state text NOT NULL,
    cause text,
    confirmed text,
    ended_at bigint,
    owner bigint NOT NULL,
    epoch bigint NOT NULL,
    writer bigint NOT NULL,
    written_in xid8 DEFAULT pg_current_xact_id() NOT NULL,
    body text NOT NULL
);
CREATE TABLE probewise.leases (
    owner bigint NOT NULL,
    expires_at timestamp with time zone NOT NULL
);
CREATE TABLE probewise.models (
    fingerprint text NOT NULL,
    wanted_at bigint NOT NULL,
    source text NOT NULL
);
CREATE TABLE probewise.notices (
    incident text NOT NULL COLLATE pg_catalog."C",
    sink text NOT NULL,
    attempts bigint DEFAULT 0 NOT NULL,
    due_at timestamp with time zone DEFAULT now() NOT NULL
);
COPY probewise.episodes (fingerprint, version, key, starts_at, is_resolved, noted_at) FROM stdin;
\.
COPY probewise.format (version) FROM stdin;
2
\.
COPY probewise.incidents (id, key, model, fingerprint, target, state, cause, confirmed, ended_at, owner, epoch, writer, written_in, body) FROM stdin;
01a29109-9d1e-7169-987c-fae09c2d8298	alertmanager/f1/2026-12-19T10:00:00Z	open	a87a2ed00d93c5a29d57f0b8	web-1	decided	disk\nnetwork	\N	1797729656126433	5104498768395177048	0	5104498768395177048	729	{"id":"01a29109-9d1e-7169-987c-fae09c2d8298","model":"open","fingerprint":"a87a2ed00d93c5a29d57f0b8","cost_unit":"seconds","subject":{"target":"web-1","labels":{"alertname":"Slow","instance":"web-1"}},"key":"alertmanager/f1/2026-12-19T10:00:00Z","terms":{"delta":0.01,"policy":"adaptive","max_parallel":1,"budget":null,"deadline":300.0,"patience":15.0,"max_probes":10000,"seed":3314144496389262},"promise":"none","opened_at":1797729656094210,"ended_at":1797729656126433,"unlisted":0.1,"alert":{"name":"Slow","summary":"It is slow.","link":""},"state":"decided","verdict":{"cause":"disk","description":"","runbook":""},"further":[{"cause":"network","description":"","runbook":""}],"reason":null,"detail":"","confirmed":null,"doubt":0.005544848149364659,"ranking":[["disk",0.9971111142659428],["network",0.9971111142659428],["fine",0.0]],"paid_cost":0.04,"probes_sent":4,"readings":[{"probe":"writes","value":{"number":0.0},"at":0.006913,"paid":0.01},{"probe":"pings","value":{"number":0.0},"at":0.014002,"paid":0.02},{"probe":"writes","value":{"number":0.0},"at":0.027995,"paid":0.03},{"probe":"pings","value":{"number":0.0},"at":0.032223,"paid":0.04}],"failures":[]}
01a29109-9bcd-7067-a368-236f23271ff0	\N	every-map-key	ccf3a065e5cd9adc379ced1c		decided	database	\N	1797729655986843	5104498768395177048	0	5104498768395177048	729	{"id":"01a29109-9bcd-7067-a368-236f23271ff0","model":"every-map-key","fingerprint":"ccf3a065e5cd9adc379ced1c","cost_unit":"seconds","subject":{"target":"","labels":{}},"key":null,"terms":{"delta":0.005,"policy":"adaptive","max_parallel":2,"budget":null,"deadline":300.0,"patience":15.0,"max_probes":10000,"seed":6911893717610170,"symptom":0},"promise":"none","opened_at":1797729655757097,"ended_at":1797729655986843,"unlisted":0.02692307692307694,"state":"decided","verdict":{"cause":"database","description":"","runbook":"","how":"down"},"reason":null,"detail":"","confirmed":null,"doubt":9.22851861547562e-6,"ranking":[["database",1.0],["cache",9.22851861547562e-6],["all_clear",1.6561107686707007e-29],["proxy",0.0],["app",0.0],["app_a",0.0],["app_b",0.0]],"paid_cost":0.9900000000000007,"probes_sent":33,"readings":[{"probe":"every-map-key/proxy.page","value":{"category":"failed"},"note":"exit code 1: no output","at":0.022762,"paid":0.06},{"probe":"every-map-key/app_a","value":{"category":"failed"},"note":"exit code 1: no output","at":0.025978,"paid":0.09},{"probe":"every-map-key/database","value":{"category":"failed"},"note":"9 is not below 5","at":0.040918,"paid":0.12},{"probe":"every-map-key/cache","value":{"category":"passed"},"at":0.040918,"paid":0.12},{"probe":"every-map-key/cache","value":{"category":"passed"},"at":0.052176,"paid":0.18},{"probe":"every-map-key/database","value":{"category":"failed"},"note":"9 is not below 5","at":0.052176,"paid":0.18},{"probe":"every-map-key/app_a","value":{"category":"failed"},"note":"exit code 1: no output","at":0.061895,"paid":0.24},{"probe":"every-map-key/database","value":{"category":"failed"},"note":"9 is not below 5","at":0.061895,"paid":0.24},{"probe":"every-map-key/cache","value":{"category":"passed"},"at":0.077258,"paid":0.30000000000000004},{"probe":"every-map-key/database","value":{"category":"failed"},"note":"9 is not below 5","at":0.078791,"paid":0.33000000000000007},{"probe":"every-map-key/cache","value":{"category":"passed"},"at":0.088503,"paid":0.3600000000000001},{"probe":"every-map-key/database","value":{"category":"failed"},"note":"9 is not below 5","at":0.098597,"paid":0.3900000000000001},{"probe":"every-map-key/cache","value":{"category":"passed"},"at":0.098597,"paid":0.3900000000000001},{"probe":"every-map-key/database","value":{"category":"failed"},"note":"9 is not below 5","at":0.117577,"paid":0.4500000000000002},{"probe":"every-map-key/cache","value":{"category":"passed"},"at":0.117577,"paid":0.4500000000000002},{"probe":"every-map-key/database","value":{"category":"failed"},"note":"9 is not below 5","at":0.131808,"paid":0.5100000000000002},{"probe":"every-map-key/cache","value":{"category":"passed"},"at":0.131808,"paid":0.5100000000000002},{"probe":"every-map-key/cache","value":{"category":"passed"},"at":0.136184,"paid":0.5400000000000003},{"probe":"every-map-key/cache","value":{"category":"passed"},"at":0.140033,"paid":0.5700000000000003},{"probe":"every-map-key/cache","value":{"category":"passed"},"at":0.144014,"paid":0.6000000000000003},{"probe":"every-map-key/cache","value":{"category":"passed"},"at":0.14814,"paid":0.6300000000000003},{"probe":"every-map-key/cache","value":{"category":"passed"},"at":0.152582,"paid":0.6600000000000004},{"probe":"every-map-key/cache","value":{"category":"passed"},"at":0.159697,"paid":0.6900000000000004},{"probe":"every-map-key/cache","value":{"category":"passed"},"at":0.164319,"paid":0.7200000000000004},{"probe":"every-map-key/cache","value":{"category":"passed"},"at":0.172367,"paid":0.7500000000000004},{"probe":"every-map-key/cache","value":{"category":"passed"},"at":0.179108,"paid":0.8100000000000005},{"probe":"every-map-key/database","value":{"category":"failed"},"note":"9 is not below 5","at":0.197505,"paid":0.8400000000000005},{"probe":"every-map-key/cache","value":{"category":"passed"},"at":0.197505,"paid":0.8400000000000005},{"probe":"every-map-key/cache","value":{"category":"passed"},"at":0.202135,"paid":0.8700000000000006},{"probe":"every-map-key/cache","value":{"category":"passed"},"at":0.211915,"paid":0.9000000000000006},{"probe":"every-map-key/cache","value":{"category":"passed"},"at":0.220586,"paid":0.9300000000000006},{"probe":"every-map-key/cache","value":{"category":"passed"},"at":0.225397,"paid":0.9600000000000006},{"probe":"every-map-key/cache","value":{"category":"passed"},"at":0.229746,"paid":0.9900000000000007}],"failures":[],"not_read":["every-map-key/app_b"]}
01a29109-9d45-7082-bb84-1fc3bad49ba2	\N	related	ac59c9bbf0aeb271f80309d3	web-1	decided	blocked	fine	1797729656153073	5104498768395177048	0	5104498768395177048	729	{"id":"01a29109-9d45-7082-bb84-1fc3bad49ba2","model":"related","fingerprint":"ac59c9bbf0aeb271f80309d3","cost_unit":"units","subject":{"target":"web-1","labels":{}},"key":null,"terms":{"delta":0.05,"policy":"adaptive","max_parallel":1,"budget":null,"deadline":300.0,"patience":15.0,"max_probes":10000,"seed":663815003503304},"promise":"calibrated","opened_at":1797729656133149,"ended_at":1797729656153073,"unlisted":0.1,"state":"decided","verdict":{"cause":"blocked","description":"","runbook":""},"reason":null,"detail":"","confirmed":"fine","doubt":0.004148146414040052,"ranking":[["blocked",0.9958518535859601],["fine",0.004148146414040052]],"paid_cost":2.0,"probes_sent":2,"readings":[{"probe":"inlet","value":{"number":14.0},"at":0.013308,"paid":1.0},{"probe":"outlet","value":{"number":25.0},"at":0.019924,"paid":2.0}],"failures":[]}
01a29109-9e4e-7259-afa6-b3ff11c84c3f	\N	related	ac59c9bbf0aeb271f80309d3	web-2	decided	blocked	fine	1797729656409155	5104498768395177048	0	5104498768395177048	729	{"id":"01a29109-9e4e-7259-afa6-b3ff11c84c3f","model":"related","fingerprint":"ac59c9bbf0aeb271f80309d3","cost_unit":"units","subject":{"target":"web-2","labels":{}},"key":null,"terms":{"delta":0.05,"policy":"adaptive","max_parallel":1,"budget":null,"deadline":300.0,"patience":15.0,"max_probes":10000,"seed":5044695684697998},"promise":"calibrated","opened_at":1797729656398763,"ended_at":1797729656409155,"unlisted":0.1,"state":"decided","verdict":{"cause":"blocked","description":"","runbook":""},"reason":null,"detail":"","confirmed":"fine","doubt":0.004148146414040052,"ranking":[["blocked",0.9958518535859601],["fine",0.004148146414040052]],"paid_cost":2.0,"probes_sent":2,"readings":[{"probe":"inlet","value":{"number":14.0},"at":0.006742,"paid":1.0},{"probe":"outlet","value":{"number":25.0},"at":0.010392,"paid":2.0}],"failures":[]}
01a29109-9f16-750c-8813-5ce318b3daef	\N	related	ac59c9bbf0aeb271f80309d3	web-3	decided	blocked	fine	1797729656607320	5104498768395177048	0	5104498768395177048	729	{"id":"01a29109-9f16-750c-8813-5ce318b3daef","model":"related","fingerprint":"ac59c9bbf0aeb271f80309d3","cost_unit":"units","subject":{"target":"web-3","labels":{}},"key":null,"terms":{"delta":0.05,"policy":"adaptive","max_parallel":1,"budget":null,"deadline":300.0,"patience":15.0,"max_probes":10000,"seed":3500046312196804},"promise":"calibrated","opened_at":1797729656598787,"ended_at":1797729656607320,"unlisted":0.1,"state":"decided","verdict":{"cause":"blocked","description":"","runbook":""},"reason":null,"detail":"","confirmed":"fine","doubt":0.004148146414040052,"ranking":[["blocked",0.9958518535859601],["fine",0.004148146414040052]],"paid_cost":2.0,"probes_sent":2,"readings":[{"probe":"inlet","value":{"number":14.0},"at":0.006812,"paid":1.0},{"probe":"outlet","value":{"number":25.0},"at":0.008533,"paid":2.0}],"failures":[]}
01a29109-9fbb-7012-a189-489c94db4d51	\N	related	ac59c9bbf0aeb271f80309d3	web-4	decided	blocked	\N	1797729656773033	5104498768395177048	0	5104498768395177048	729	{"id":"01a29109-9fbb-7012-a189-489c94db4d51","model":"related","fingerprint":"ac59c9bbf0aeb271f80309d3","cost_unit":"units","subject":{"target":"web-4","labels":{}},"key":null,"terms":{"delta":0.05,"policy":"adaptive","max_parallel":1,"budget":null,"deadline":300.0,"patience":15.0,"max_probes":10000,"seed":8482723839371241},"promise":"uncalibrated","drift":{"wrong":3,"of":3},"opened_at":1797729656763717,"ended_at":1797729656773033,"unlisted":0.1,"state":"decided","verdict":{"cause":"blocked","description":"","runbook":""},"reason":null,"detail":"","confirmed":null,"doubt":0.004148146414040052,"ranking":[["blocked",0.9958518535859601],["fine",0.004148146414040052]],"paid_cost":2.0,"probes_sent":2,"readings":[{"probe":"inlet","value":{"number":14.0},"at":0.007081,"paid":1.0},{"probe":"outlet","value":{"number":25.0},"at":0.009316,"paid":2.0}],"failures":[]}
\.
COPY probewise.leases (owner, expires_at) FROM stdin;
\.
COPY probewise.models (fingerprint, wanted_at, source) FROM stdin;
ac59c9bbf0aeb271f80309d3	1797729690569619	name = "related"\ndelta = 0.05\ncost_unit = "units"\npolicy = "adaptive"\nunlisted = 0.1\nunseen = "no_fit"\nmax_moments = 2\ntails = 6\n\n# Of 300 held-out incidents, 298 were decided and 0 of those wrongly.\n# Changing a prior, cost, likelihood or threshold marks verdicts as uncalibrated.\n[calibration]\nformat = 2\ndelta = 0.05\npolicy = "adaptive"\nchecksum = "ac9a1b5f2a25f2cf"\n\n# The log odds that each verdict needs. A cause that is not listed is never one.\n[calibration.thresholds]\nfine = 2.944\nblocked = 2.944\n\n[[hypotheses]]\nname = "fine"\nprior = 150\nall_clear = true\n\n[[hypotheses]]\nname = "blocked"\nprior = 150\n\n[[probes]]\nname = "inlet"\ncost = 1.0\ntimeout = "2s"\nmax_uses = 2\nfamily = "normal"\nrange = [1.298, 63.01]\nfollows = { outlet = 0.998518 }\n[probes.when]\nfine = { mean = 20.11407, sd = 0.2037, correlation = 0.0778, timeout_rate = 0.02012 }\nblocked = { mean = 19.77763, sd = 0.21, correlation = 0.0041, timeout_rate = 0.0002204 }\n\n[[probes]]\nname = "outlet"\ncost = 1.0\ntimeout = "2s"\nmax_uses = 2\nfamily = "normal"\nrange = [3.788, 73.19]\n[probes.when]\nfine = { mean = 30.1206, sd = 5.079, correlation = -0.0913 }\nblocked = { mean = 30.7699, sd = 4.594, correlation = -0.0682 }\n
a87a2ed00d93c5a29d57f0b8	1797729690578365	name = "open"\ndelta = 0.01\nunlisted = 0.1\nhypotheses = [{ name = "fine", all_clear = true }, { name = "disk" }, { name = "network" }]\n\n[[probes]]\nname = "writes"\ncost = 0.01\nfamily = "bernoulli"\ndefault = { p = 0.99 }\nwhen.disk = { p = 0.01 }\n\n[[probes]]\nname = "pings"\ncost = 0.01\nfamily = "bernoulli"\ndefault = { p = 0.99 }\nwhen.network = { p = 0.01 }\n
ccf3a065e5cd9adc379ced1c	1797729690580896	name = "every-map-key"\ndelta = 0.005\nmax_parallel = 2\n\n[[components]]\nname = "proxy"\ndescription = "Every key of a component."\nrunbook = "https://wiki.example.org/proxy"\nneeds = ["app"]\nuses = ["cache"]\nagent = "*"\nchecks = [{ kind = "exec", command = ["false"], deep = true, slow = "2s", timeout = "9s", name = "page", agent = "*" }]\n\n[[components]]\nname = "app"\nreplicas = ["app_a", "app_b"]\n\n[[components]]\nname = "app_a"\nneeds = ["database"]\nchecks = [{ kind = "exec", command = ["false"], deep = true }]\n\n[[components]]\nname = "app_b"\nneeds = ["database"]\nchecks = [{ kind = "exec", command = ["false"], deep = true }]\n\n[[components]]\nname = "database"\nchecks = [{ kind = "exec", command = ["echo", "9"], read = "number", above = 0, below = 5 }]\n\n[[components]]\nname = "cache"\nchecks = [{ kind = "exec", command = ["echo", "warm"], read = "category", equals = "warm" }]\n
\.
COPY probewise.notices (incident, sink, attempts, due_at) FROM stdin;
\.
ALTER TABLE ONLY probewise.episodes
    ADD CONSTRAINT episodes_pkey PRIMARY KEY (fingerprint);
ALTER TABLE ONLY probewise.incidents
    ADD CONSTRAINT incidents_key_key UNIQUE (key);
ALTER TABLE ONLY probewise.incidents
    ADD CONSTRAINT incidents_pkey PRIMARY KEY (id);
ALTER TABLE ONLY probewise.leases
    ADD CONSTRAINT leases_pkey PRIMARY KEY (owner);
ALTER TABLE ONLY probewise.models
    ADD CONSTRAINT models_pkey PRIMARY KEY (fingerprint);
ALTER TABLE ONLY probewise.notices
    ADD CONSTRAINT notices_pkey PRIMARY KEY (incident, sink);
CREATE INDEX incidents_running ON probewise.incidents USING btree (owner) WHERE (state = 'running'::text);
CREATE INDEX incidents_written ON probewise.incidents USING btree (written_in);
CREATE INDEX notices_due ON probewise.notices USING btree (sink, due_at);
ALTER TABLE ONLY probewise.notices
    ADD CONSTRAINT notices_incident_fkey FOREIGN KEY (incident) REFERENCES probewise.incidents(id) ON DELETE CASCADE;

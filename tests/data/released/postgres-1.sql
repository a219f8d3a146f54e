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
COPY probewise.format (version) FROM stdin;
1
\.
COPY probewise.incidents (id, key, model, fingerprint, target, state, cause, confirmed, ended_at, owner, epoch, writer, written_in, body) FROM stdin;
01a28bdc-7eaf-7767-9de3-21b774d535c5	k1	Größe.v1	d9b6723a98db8d35e03be527	web-1	decided	b.ü	a	1797642813120710	7636544166550282191	0	-1964693440228832698	728	{"id":"01a28bdc-7eaf-7767-9de3-21b774d535c5","model":"Größe.v1","fingerprint":"d9b6723a98db8d35e03be527","cost_unit":"seconds","subject":{"target":"web-1","labels":{"cause":"b.ü"}},"key":"k1","terms":{"delta":0.001,"policy":"cost-aware","max_parallel":2,"budget":null,"deadline":300.0,"patience":15.0,"max_probes":10000,"seed":1},"promise":"none","opened_at":1797642813103563,"ended_at":1797642813120710,"state":"decided","verdict":{"cause":"b.ü","description":"","runbook":""},"reason":null,"detail":"","confirmed":"a","doubt":0.000038265900549177466,"ranking":[["b.ü",0.9999617340994508],["a",0.000038265900549177466]],"paid_cost":0.16,"probes_sent":9,"readings":[{"probe":"bernoulli","value":{"number":1.0},"at":0.004964,"paid":0.04},{"probe":"bernoulli","value":{"number":1.0},"at":0.004964,"paid":0.04},{"probe":"normal","value":"timed_out","at":0.005497,"paid":0.05},{"probe":"normal","value":"timed_out","at":0.016791,"paid":0.060000000000000005},{"probe":"lognormal","value":{"number":2.6639428248218},"at":0.016926,"paid":0.1},{"probe":"exponential","value":{"number":0.5777748154929303},"at":0.016926,"paid":0.1},{"probe":"poisson","value":{"number":0.0},"at":0.017042,"paid":0.14},{"probe":"categorical","value":{"category":"y"},"at":0.017042,"paid":0.14},{"probe":"histogram","value":{"number":0.9999999999999999},"at":0.017147,"paid":0.16}],"failures":[]}
01a28bdc-7ed6-730a-bc95-8dcf85c217fb	\N	calibrated	1dd7067fd97a6259d66dec4c	web-2	decided	a	\N	1797642813143807	7636544166550282191	0	-1964693440228832698	728	{"id":"01a28bdc-7ed6-730a-bc95-8dcf85c217fb","model":"calibrated","fingerprint":"1dd7067fd97a6259d66dec4c","cost_unit":"seconds","subject":{"target":"web-2","labels":{"cause":"a"}},"key":null,"terms":{"delta":0.05,"policy":"adaptive","max_parallel":1,"budget":null,"deadline":300.0,"patience":15.0,"max_probes":10000,"seed":528434148858078},"promise":"calibrated","opened_at":1797642813142141,"ended_at":1797642813143807,"state":"decided","verdict":{"cause":"a","description":"","runbook":""},"reason":null,"detail":"","confirmed":null,"doubt":0.02745250078606876,"ranking":[["a",0.9725474992139312],["b.ü",0.02745250078606876]],"paid_cost":3e-6,"probes_sent":3,"readings":[{"probe":"normal","value":{"number":-0.3725068503910536},"at":0.001132,"paid":1e-6},{"probe":"normal","value":{"number":-0.9969245192706642},"at":0.001539,"paid":2e-6},{"probe":"lognormal","value":{"number":0.677512205211238},"at":0.001666,"paid":3e-6}],"failures":[]}
01a28bdc-7eeb-71c2-917b-a08fbf1d0703	\N	Größe.v1	d9b6723a98db8d35e03be527	web-3	inconclusive	\N	\N	1797642813164412	7636544166550282191	0	-1964693440228832698	728	{"id":"01a28bdc-7eeb-71c2-917b-a08fbf1d0703","model":"Größe.v1","fingerprint":"d9b6723a98db8d35e03be527","cost_unit":"seconds","subject":{"target":"web-3","labels":{"cause":"a"}},"key":null,"terms":{"delta":0.001,"policy":"cost-aware","max_parallel":2,"budget":0.025,"deadline":300.0,"patience":15.0,"max_probes":10000,"seed":8736363993143618},"promise":"none","opened_at":1797642813163482,"ended_at":1797642813164412,"state":"inconclusive","verdict":null,"reason":"budget","detail":"what is left of the budget of 0.025 seconds buys no probe that would help","confirmed":null,"doubt":4.7618977324366893e-7,"ranking":[["a",0.9999995238102266],["b.ü",4.7618977324366893e-7]],"paid_cost":0.02,"probes_sent":1,"readings":[{"probe":"bernoulli","value":{"number":0.0},"at":0.00093,"paid":0.02}],"failures":[]}
01a28bdc-7f06-76c3-8595-9e15a0a949e2	\N	Größe.v1	d9b6723a98db8d35e03be527	web-4	inconclusive	\N	\N	1797642813791723	7636544166550282191	0	-1964693440228832698	728	{"id":"01a28bdc-7f06-76c3-8595-9e15a0a949e2","model":"Größe.v1","fingerprint":"d9b6723a98db8d35e03be527","cost_unit":"seconds","subject":{"target":"web-4","labels":{"cause":"unknown"}},"key":null,"terms":{"delta":0.001,"policy":"cost-aware","max_parallel":2,"budget":null,"deadline":0.6,"patience":15.0,"max_probes":10000,"seed":2778286744618330},"promise":"none","opened_at":1797642813190309,"ended_at":1797642813791723,"state":"inconclusive","verdict":null,"reason":"no_agent","detail":"no probe that would help can be run; these keep failing: normal, lognormal, exponential, poisson, bernoulli, categorical, histogram","confirmed":null,"doubt":0.25,"ranking":[["a",0.75],["b.ü",0.25]],"paid_cost":0.5000000000000001,"probes_sent":26,"readings":[],"failures":[{"probe":"bernoulli","count":4,"last_error":"unknown cause `unknown`; expected one of: a, b.ü"},{"probe":"normal","count":2,"last_error":"unknown cause `unknown`; expected one of: a, b.ü"},{"probe":"lognormal","count":4,"last_error":"unknown cause `unknown`; expected one of: a, b.ü"},{"probe":"poisson","count":4,"last_error":"unknown cause `unknown`; expected one of: a, b.ü"},{"probe":"histogram","count":4,"last_error":"unknown cause `unknown`; expected one of: a, b.ü"},{"probe":"exponential","count":4,"last_error":"unknown cause `unknown`; expected one of: a, b.ü"},{"probe":"categorical","count":4,"last_error":"unknown cause `unknown`; expected one of: a, b.ü"}]}
01a28bdc-82a3-715b-94f8-f52de555ecc2	\N	Größe.v1	d9b6723a98db8d35e03be527	web-5	cancelled	\N	\N	1797642814139913	7636544166550282191	0	-1964693440228832698	728	{"id":"01a28bdc-82a3-715b-94f8-f52de555ecc2","model":"Größe.v1","fingerprint":"d9b6723a98db8d35e03be527","cost_unit":"seconds","subject":{"target":"web-5","labels":{}},"key":null,"terms":{"delta":0.001,"policy":"cost-aware","max_parallel":2,"budget":null,"deadline":300.0,"patience":15.0,"max_probes":10000,"seed":8818113049649661},"promise":"none","opened_at":1797642814115959,"ended_at":1797642814139913,"state":"cancelled","verdict":null,"reason":null,"detail":"cancelled on request","confirmed":null,"doubt":0.25,"ranking":[["a",0.75],["b.ü",0.25]],"paid_cost":0.0,"probes_sent":0,"readings":[],"failures":[]}
01a28bdc-8408-7502-a9d6-b4e5369cb246	\N	Größe.v1	d9b6723a98db8d35e03be527	web-6	running	\N	\N	\N	7636544166550282191	0	-1964693440228832698	728	{"id":"01a28bdc-8408-7502-a9d6-b4e5369cb246","model":"Größe.v1","fingerprint":"d9b6723a98db8d35e03be527","cost_unit":"seconds","subject":{"target":"web-6","labels":{}},"key":null,"terms":{"delta":0.001,"policy":"cost-aware","max_parallel":2,"budget":null,"deadline":3.0,"patience":15.0,"max_probes":10000,"seed":3922906832037600},"promise":"none","opened_at":1797642814472088,"ended_at":null,"state":"running","verdict":null,"reason":null,"detail":"","confirmed":null,"doubt":0.25,"ranking":[["a",0.75],["b.ü",0.25]],"paid_cost":0.0,"probes_sent":0,"readings":[],"failures":[]}
\.
COPY probewise.leases (owner, expires_at) FROM stdin;
\.
COPY probewise.models (fingerprint, wanted_at, source) FROM stdin;
d9b6723a98db8d35e03be527	1797642816174820	name = "Größe.v1"\ndelta = 0.001\ncost_unit = "seconds"\npolicy = "cost-aware"\nmax_parallel = 2\nlearn_costs = true\ncross_checks = 7\n\n[[hypotheses]]\nname = "a"\nprior = 3\ndescription = "The first."\nrunbook = "https://wiki.example.org/a"\n\n[[hypotheses]]\nname = "b.ü"\n\n[[probes]]\nname = "normal"\ndescription = "Every optional key."\ncost = 0.01\ntimeout = "2s"\nmax_uses = 5\nmin_interval = "10ms"\noutlier_rate = 0.01\nfamily = "normal"\ndefault = { mean = 0, sd = 1, correlation = 0.5, timeout_rate = 0.01 }\n[probes.when]\n"b.ü" = { mean = 3, sd = 2, timeout_rate = 0.9 }\n\n[[probes]]\nname = "lognormal"\ncost = 0.02\nfamily = "lognormal"\nwhen = { a = { median = 1, sigma = 0.5 }, "b.ü" = { median = 2, sigma = 0.8 } }\n\n[[probes]]\nname = "exponential"\ncost = 0.02\nfamily = "exponential"\nwhen = { a = { mean = 1 }, "b.ü" = { mean = 2.5 } }\n\n[[probes]]\nname = "poisson"\ncost = 0.02\nfamily = "poisson"\nwhen = { a = { mean = 0 }, "b.ü" = { mean = 0.5 } }\n\n[[probes]]\nname = "bernoulli"\ncost = 0.02\nfamily = "bernoulli"\nwhen = { a = { p = 0.3 }, "b.ü" = { p = 1 } }\n\n[[probes]]\nname = "categorical"\ncost = 0.02\nfamily = "categorical"\ncategories = ["x", "y"]\nwhen = { a = { weights = [5, 3] }, "b.ü" = { weights = [2, 5] } }\n\n[[probes]]\nname = "histogram"\ncost = 0.02\nfamily = "histogram"\nedges = [1, 2]\nwhen = { a = { weights = [6, 3, 1] }, "b.ü" = { weights = [2, 3, 5] } }\n
1dd7067fd97a6259d66dec4c	1797642816185250	name = "calibrated"\ndelta = 0.05\ncost_unit = "seconds"\npolicy = "adaptive"\n\n# Of 200 held-out incidents, 199 were decided and 0 of those wrongly.\n# Changing a prior, cost, likelihood or threshold marks verdicts as uncalibrated.\n[calibration]\ndelta = 0.05\npolicy = "adaptive"\nchecksum = "c6634f224d784cfc"\n\n# The log odds that each verdict needs. A cause that is not listed is never one.\n[calibration.thresholds]\na = 3.444\n"b.ü" = 4.444\n\n[[hypotheses]]\nname = "a"\nprior = 100\n\n[[hypotheses]]\nname = "b.ü"\nprior = 100\n\n[[probes]]\nname = "bernoulli"\ncost = 2.932e-6\ntimeout = "10s"\nmax_uses = 2\nfamily = "bernoulli"\n[probes.when]\na = { p = 0.3474 }\n"b.ü" = { p = 0.997447 }\n\n[[probes]]\nname = "categorical"\ncost = 1e-6\ntimeout = "10s"\nmax_uses = 2\nfamily = "categorical"\ncategories = ["x", "y"]\n[probes.when]\na = { weights = [61.4, 38.6] }\n"b.ü" = { weights = [25.1, 74.9] }\n\n[[probes]]\nname = "exponential"\ncost = 1e-6\ntimeout = "10s"\nmax_uses = 2\nfamily = "exponential"\n[probes.when]\na = { mean = 0.956 }\n"b.ü" = { mean = 2.299 }\n\n[[probes]]\nname = "histogram"\ncost = 1e-6\ntimeout = "10s"\nmax_uses = 2\nfamily = "histogram"\nedges = [1.0, 1.5]\n[probes.when]\na = { weights = [57.3, 30.5, 12.2] }\n"b.ü" = { weights = [16.7, 30.5, 52.8] }\n\n[[probes]]\nname = "lognormal"\ncost = 1e-6\ntimeout = "10s"\nmax_uses = 2\nfamily = "lognormal"\n[probes.when]\na = { median = 1.007, sigma = 0.4898 }\n"b.ü" = { median = 2.007, sigma = 0.7789 }\n\n[[probes]]\nname = "normal"\ncost = 1e-6\ntimeout = "10s"\nmax_uses = 2\noutlier_rate = 0.002\nfamily = "normal"\n[probes.when]\na = { mean = -1.27, sd = 12.46, correlation = 0.7938, timeout_rate = 0.003321 }\n"b.ü" = { mean = 2.503, sd = 3.155, correlation = 0.4473, timeout_rate = 0.8717 }\n\n[[probes]]\nname = "poisson"\ncost = 1e-6\ntimeout = "10s"\nmax_uses = 2\nfamily = "poisson"\n[probes.when]\na = { mean = 0.000586 }\n"b.ü" = { mean = 0.4694 }\n
\.
COPY probewise.notices (incident, sink, attempts, due_at) FROM stdin;
\.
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

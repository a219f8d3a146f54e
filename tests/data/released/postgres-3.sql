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
    body text NOT NULL,
    follow_up text,
    is_followed boolean DEFAULT false NOT NULL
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
CREATE TABLE probewise.mutes (
    model text NOT NULL,
    component text NOT NULL,
    until bigint NOT NULL
);
CREATE TABLE probewise.notices (
    incident text NOT NULL COLLATE pg_catalog."C",
    sink text NOT NULL,
    attempts bigint DEFAULT 0 NOT NULL,
    due_at timestamp with time zone DEFAULT now() NOT NULL,
    topic bigint DEFAULT 0 NOT NULL,
    lane text,
    place bigint DEFAULT 0 NOT NULL
);
CREATE TABLE probewise.watches (
    model text NOT NULL,
    owner bigint NOT NULL,
    version bigint DEFAULT 0 NOT NULL,
    board text
);
INSERT INTO probewise.format VALUES (3);
INSERT INTO probewise.incidents VALUES ('01a29753-06f4-73e4-b29e-97d02239c63e', NULL, 'site', '7a2cb81e3124377c07f99c77', '', 'decided', 'database', NULL, 1797835131386157, -3591849835851980501, 0, -3591849835851980501, '727', '{"id":"01a29753-06f4-73e4-b29e-97d02239c63e","model":"site","fingerprint":"7a2cb81e3124377c07f99c77","cost_unit":"seconds","subject":{"target":"","labels":{}},"key":null,"terms":{"delta":0.01,"policy":"adaptive","max_parallel":256,"budget":null,"deadline":300.0,"patience":15.0,"max_probes":10000,"seed":0},"promise":"none","opened_at":1797835130612040,"ended_at":1797835131386157,"unlisted":0.02692307692307694,"is_map":true,"thread":"rounds","state":"decided","verdict":{"cause":"database","description":"","runbook":"","how":"down","remarks":"Its check failed 3 times of 3."},"failing":[{"check":"site/database","component":"database","is_slow":false,"is_intermittent":false,"is_root":true,"last_failure":0.774117},{"check":"site/web","component":"web","is_slow":false,"is_intermittent":false,"is_root":false,"last_failure":0.269069}],"reason":null,"detail":"","confirmed":null,"doubt":0.01,"ranking":[["database",0.99]],"paid_cost":0.15,"probes_sent":5,"readings":[{"probe":"site/database","value":{"category":"failed"},"note":"exit code 1: no output","at":0.257924,"paid":0.06},{"probe":"site/mail","value":{"category":"passed"},"at":0.257924,"paid":0.06},{"probe":"site/web","value":{"category":"failed"},"note":"exit code 1: no output","at":0.269069,"paid":0.09,"alone":true},{"probe":"site/database","value":{"category":"failed"},"note":"exit code 1: no output","at":0.517051,"paid":0.12,"alone":true},{"probe":"site/database","value":{"category":"failed"},"note":"exit code 1: no output","at":0.774117,"paid":0.15,"alone":true}],"failures":[]}', '{"announced_at":1797835131389918,"reminded_at":null,"outage":null,"flapping":null,"inherited":[],"mended":[],"recovered_at":1797835131641107,"closure":"recovered"}', false);
INSERT INTO probewise.incidents VALUES ('01a29753-12b1-7654-9b0c-1064db1aebf4', NULL, 'site', '7a2cb81e3124377c07f99c77', '', 'decided', 'database', NULL, 1797835134410077, -3591849835851980501, 0, -3591849835851980501, '727', '{"id":"01a29753-12b1-7654-9b0c-1064db1aebf4","model":"site","fingerprint":"7a2cb81e3124377c07f99c77","cost_unit":"seconds","subject":{"target":"","labels":{}},"key":null,"terms":{"delta":0.01,"policy":"adaptive","max_parallel":256,"budget":null,"deadline":300.0,"patience":15.0,"max_probes":10000,"seed":0},"promise":"none","opened_at":1797835133617360,"ended_at":1797835134410077,"unlisted":0.02692307692307694,"is_map":true,"thread":"rounds","state":"decided","verdict":{"cause":"database","description":"","runbook":"","how":"down","remarks":"Its check failed 3 times of 3."},"failing":[{"check":"site/database","component":"database","is_slow":false,"is_intermittent":false,"is_root":true,"last_failure":0.792717},{"check":"site/web","component":"web","is_slow":false,"is_intermittent":false,"is_root":false,"last_failure":0.273494}],"reason":null,"detail":"","confirmed":null,"doubt":0.01,"ranking":[["database",0.99]],"paid_cost":0.15,"probes_sent":5,"readings":[{"probe":"site/database","value":{"category":"failed"},"note":"exit code 1: no output","at":0.255671,"paid":0.06},{"probe":"site/mail","value":{"category":"passed"},"at":0.264387,"paid":0.09},{"probe":"site/web","value":{"category":"failed"},"note":"exit code 1: no output","at":0.273494,"paid":0.09},{"probe":"site/database","value":{"category":"failed"},"note":"exit code 1: no output","at":0.531931,"paid":0.12,"alone":true},{"probe":"site/database","value":{"category":"failed"},"note":"exit code 1: no output","at":0.792717,"paid":0.15,"alone":true}],"failures":[]}', '{"announced_at":1797835134421440,"reminded_at":null,"outage":null,"flapping":null,"inherited":[],"mended":[],"recovered_at":null,"closure":{"goes_on_as":"01a29753-1a81-755e-a8a6-e58ea883b308"}}', false);
INSERT INTO probewise.incidents VALUES ('01a29753-1a81-755e-a8a6-e58ea883b308', NULL, 'site', '7a2cb81e3124377c07f99c77', '', 'decided', 'database
mail', NULL, 1797835136430346, -3591849835851980501, 0, -3591849835851980501, '727', '{"id":"01a29753-1a81-755e-a8a6-e58ea883b308","model":"site","fingerprint":"7a2cb81e3124377c07f99c77","cost_unit":"seconds","subject":{"target":"","labels":{}},"key":null,"terms":{"delta":0.01,"policy":"adaptive","max_parallel":256,"budget":null,"deadline":300.0,"patience":15.0,"max_probes":10000,"seed":0},"promise":"none","opened_at":1797835135617285,"ended_at":1797835136430346,"unlisted":0.02692307692307694,"is_map":true,"thread":"rounds","previous":"01a29753-12b1-7654-9b0c-1064db1aebf4","state":"decided","verdict":{"cause":"database","description":"","runbook":"","how":"down","remarks":"Its check failed 3 times of 3. If it needs mail, which the map does not say, it may be a victim."},"further":[{"cause":"mail","description":"","runbook":"","how":"down","remarks":"Its check failed 3 times of 3. If it needs database, which the map does not say, it may be a victim."}],"failing":[{"check":"site/database","component":"database","is_slow":false,"is_intermittent":false,"is_root":true,"last_failure":0.813061},{"check":"site/mail","component":"mail","is_slow":false,"is_intermittent":false,"is_root":true,"last_failure":0.80957},{"check":"site/web","component":"web","is_slow":false,"is_intermittent":false,"is_root":false,"last_failure":0.277171}],"reason":null,"detail":"","confirmed":null,"doubt":0.01,"ranking":[["database",0.99],["mail",0.99]],"paid_cost":0.21,"probes_sent":7,"readings":[{"probe":"site/database","value":{"category":"failed"},"note":"exit code 1: no output","at":0.276819,"paid":0.09},{"probe":"site/web","value":{"category":"failed"},"note":"exit code 1: no output","at":0.277171,"paid":0.09},{"probe":"site/mail","value":{"category":"failed"},"note":"exit code 1: no output","at":0.278447,"paid":0.09},{"probe":"site/mail","value":{"category":"failed"},"note":"exit code 1: no output","at":0.553604,"paid":0.15},{"probe":"site/database","value":{"category":"failed"},"note":"exit code 1: no output","at":0.556674,"paid":0.15},{"probe":"site/mail","value":{"category":"failed"},"note":"exit code 1: no output","at":0.80957,"paid":0.18,"alone":true},{"probe":"site/database","value":{"category":"failed"},"note":"exit code 1: no output","at":0.813061,"paid":0.21,"alone":true}],"failures":[]}', '{"announced_at":1797835136447083,"reminded_at":null,"outage":{"incident":"01a29753-12b1-7654-9b0c-1064db1aebf4","at":1797835133617360},"flapping":null,"inherited":[{"check":"site/database","component":"database","is_slow":false,"is_intermittent":false,"is_root":true,"last_failure":0.0}],"mended":[],"recovered_at":null,"closure":{"goes_on_as":"01a29753-22af-75a2-896c-d5cdb1812cf3"}}', false);
INSERT INTO probewise.incidents VALUES ('01a29753-22af-75a2-896c-d5cdb1812cf3', NULL, 'site', '7a2cb81e3124377c07f99c77', '', 'decided', 'mail', NULL, 1797835138430970, -3591849835851980501, 0, -3591849835851980501, '727', '{"id":"01a29753-22af-75a2-896c-d5cdb1812cf3","model":"site","fingerprint":"7a2cb81e3124377c07f99c77","cost_unit":"seconds","subject":{"target":"","labels":{}},"key":null,"terms":{"delta":0.01,"policy":"adaptive","max_parallel":256,"budget":null,"deadline":300.0,"patience":15.0,"max_probes":10000,"seed":0},"promise":"none","opened_at":1797835137711539,"ended_at":1797835138430970,"unlisted":0.02692307692307694,"is_map":true,"thread":"rounds","previous":"01a29753-1a81-755e-a8a6-e58ea883b308","state":"decided","verdict":{"cause":"mail","description":"","runbook":"","how":"down","remarks":"Its check failed 3 times of 3."},"failing":[{"check":"site/mail","component":"mail","is_slow":false,"is_intermittent":false,"is_root":true,"last_failure":0.719431}],"reason":null,"detail":"","confirmed":null,"doubt":0.01,"ranking":[["mail",0.99]],"paid_cost":0.15,"probes_sent":5,"readings":[{"probe":"site/mail","value":{"category":"failed"},"note":"exit code 1: no output","at":0.204371,"paid":0.09},{"probe":"site/database","value":{"category":"passed"},"at":0.206438,"paid":0.09},{"probe":"site/web","value":{"category":"passed"},"at":0.214323,"paid":0.09},{"probe":"site/mail","value":{"category":"failed"},"note":"exit code 1: no output","at":0.462298,"paid":0.12,"alone":true},{"probe":"site/mail","value":{"category":"failed"},"note":"exit code 1: no output","at":0.719431,"paid":0.15,"alone":true}],"failures":[]}', '{"announced_at":1797835138433689,"reminded_at":null,"outage":{"incident":"01a29753-12b1-7654-9b0c-1064db1aebf4","at":1797835133617360},"flapping":null,"inherited":[{"check":"site/mail","component":"mail","is_slow":false,"is_intermittent":false,"is_root":true,"last_failure":0.0}],"mended":["database"],"recovered_at":null,"closure":null}', true);
INSERT INTO probewise.models VALUES ('7a2cb81e3124377c07f99c77', 1797835140748882, 'name = "site"
interval = "1s"
notify_after = "0s"
recover_after = "0s"
[[components]]
name = "web"
needs = ["database"]
checks = [{ kind = "exec", command = ["test", "-e", "database"], deep = true }]
[[components]]
name = "database"
checks = [{ kind = "exec", command = ["test", "-e", "database"] }]
[[components]]
name = "mail"
checks = [{ kind = "exec", command = ["test", "-e", "mail"] }]
');
INSERT INTO probewise.mutes VALUES ('site', 'web', 1797838738571904);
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
ALTER TABLE ONLY probewise.mutes
    ADD CONSTRAINT mutes_pkey PRIMARY KEY (model, component);
ALTER TABLE ONLY probewise.notices
    ADD CONSTRAINT notices_pkey PRIMARY KEY (incident, sink, topic);
ALTER TABLE ONLY probewise.watches
    ADD CONSTRAINT watches_pkey PRIMARY KEY (model);
CREATE INDEX incidents_followed ON probewise.incidents USING btree (model, id) WHERE is_followed;
CREATE INDEX incidents_running ON probewise.incidents USING btree (owner) WHERE (state = 'running'::text);
CREATE INDEX incidents_written ON probewise.incidents USING btree (written_in);
CREATE INDEX notices_due ON probewise.notices USING btree (sink, due_at);
CREATE INDEX notices_lanes ON probewise.notices USING btree (lane, place) WHERE (lane IS NOT NULL);
ALTER TABLE ONLY probewise.notices
    ADD CONSTRAINT notices_incident_fkey FOREIGN KEY (incident) REFERENCES probewise.incidents(id) ON DELETE CASCADE;

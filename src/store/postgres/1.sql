-- Times in bigints are microseconds since 1970. `body` is the whole record as
-- JSON; the columns up to `ended_at` repeat what queries need.
CREATE TABLE incidents (
    id          text COLLATE "C" PRIMARY KEY,
    key         text UNIQUE,
    model       text NOT NULL,
    fingerprint text NOT NULL,
    target      text NOT NULL,
    state       text NOT NULL,
    cause       text,
    confirmed   text,
    ended_at    bigint,
    -- The lease that it runs under, and how often that has changed.
    owner       bigint NOT NULL,
    epoch       bigint NOT NULL,
    -- The process and the transaction that last wrote the row.
    writer      bigint NOT NULL,
    written_in  xid8 NOT NULL DEFAULT pg_current_xact_id(),
    body        text NOT NULL
);
CREATE INDEX incidents_running ON incidents (owner) WHERE state = 'running';
CREATE INDEX incidents_written ON incidents (written_in);

CREATE TABLE leases (
    owner      bigint PRIMARY KEY,
    expires_at timestamptz NOT NULL
);

CREATE TABLE models (
    fingerprint text PRIMARY KEY,
    wanted_at   bigint NOT NULL,
    source      text NOT NULL
);

CREATE TABLE notices (
    incident text COLLATE "C" REFERENCES incidents ON DELETE CASCADE,
    sink     text,
    attempts bigint NOT NULL DEFAULT 0,
    due_at   timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (incident, sink)
);
CREATE INDEX notices_due ON notices (sink, due_at);

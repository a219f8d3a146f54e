-- Times are microseconds since 1970. `body` is the whole record as JSON; the
-- other columns repeat what queries need.
CREATE TABLE incidents (
    id          TEXT NOT NULL PRIMARY KEY,
    key         TEXT,
    model       TEXT NOT NULL,
    fingerprint TEXT NOT NULL,
    target      TEXT NOT NULL,
    state       TEXT NOT NULL,
    cause       TEXT,
    confirmed   TEXT,
    ended_at    INTEGER,
    owner       INTEGER NOT NULL,
    epoch       INTEGER NOT NULL,
    body        TEXT NOT NULL
) STRICT;
CREATE UNIQUE INDEX incidents_by_key ON incidents (key) WHERE key IS NOT NULL;
CREATE INDEX incidents_running ON incidents (id) WHERE state = 'running';

CREATE TABLE models (
    fingerprint TEXT NOT NULL PRIMARY KEY,
    wanted_at   INTEGER NOT NULL,
    source      TEXT NOT NULL
) STRICT;

CREATE TABLE notices (
    incident TEXT NOT NULL REFERENCES incidents ON DELETE CASCADE,
    sink     TEXT NOT NULL,
    attempts INTEGER NOT NULL DEFAULT 0,
    due_at   INTEGER NOT NULL DEFAULT 0,
    PRIMARY KEY (incident, sink)
) STRICT;
CREATE INDEX notices_due ON notices (sink, due_at);

-- Written and emptied again to find out whether a full disk has room once more.
CREATE TABLE ballast (bytes BLOB) STRICT;

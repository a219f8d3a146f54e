-- What has happened since an incident ended, as JSON, and whether more may.
ALTER TABLE incidents ADD COLUMN follow_up TEXT;
ALTER TABLE incidents ADD COLUMN is_followed INTEGER NOT NULL DEFAULT 0;
CREATE INDEX incidents_followed ON incidents (model, id) WHERE is_followed;

-- An incident may have several notices for one sink. Those of a lane go in the order of their places.
ALTER TABLE notices RENAME TO old_notices;
CREATE TABLE notices (
    incident TEXT NOT NULL REFERENCES incidents ON DELETE CASCADE,
    sink     TEXT NOT NULL,
    attempts INTEGER NOT NULL DEFAULT 0,
    due_at   INTEGER NOT NULL DEFAULT 0,
    topic    INTEGER NOT NULL DEFAULT 0,
    lane     TEXT,
    place    INTEGER NOT NULL DEFAULT 0,
    PRIMARY KEY (incident, sink, topic)
) STRICT;
INSERT INTO notices (incident, sink, attempts, due_at) SELECT incident, sink, attempts, due_at FROM old_notices;
DROP TABLE old_notices;
CREATE INDEX notices_due ON notices (sink, due_at);
CREATE INDEX notices_lanes ON notices (lane, place) WHERE lane IS NOT NULL;

-- `board` is what the map's checks last read, as JSON.
CREATE TABLE watches (
    model   TEXT NOT NULL PRIMARY KEY,
    version INTEGER NOT NULL DEFAULT 0,
    board   TEXT
) STRICT;

CREATE TABLE mutes (
    model     TEXT NOT NULL,
    component TEXT NOT NULL,
    until     INTEGER NOT NULL,
    PRIMARY KEY (model, component)
) STRICT;

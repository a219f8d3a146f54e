-- When each alert last began to fire, and the key of its incident.
CREATE TABLE episodes (
    fingerprint TEXT NOT NULL PRIMARY KEY,
    version     INTEGER NOT NULL,
    key         TEXT NOT NULL,
    starts_at   TEXT NOT NULL,
    is_resolved INTEGER NOT NULL,
    noted_at    INTEGER NOT NULL
) STRICT;

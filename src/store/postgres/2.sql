-- When each alert last began to fire, and the key of its incident.
CREATE TABLE episodes (
    fingerprint text PRIMARY KEY,
    version     bigint NOT NULL,
    key         text NOT NULL,
    starts_at   text NOT NULL,
    is_resolved boolean NOT NULL,
    noted_at    bigint NOT NULL
);

-- What has happened since an incident ended, as JSON, and whether more may.
ALTER TABLE incidents ADD COLUMN follow_up text, ADD COLUMN is_followed boolean NOT NULL DEFAULT false;
CREATE INDEX incidents_followed ON incidents (model, id) WHERE is_followed;

-- An incident may have several notices for one sink. Those of a lane go in the order of their places.
ALTER TABLE notices
    ADD COLUMN topic bigint NOT NULL DEFAULT 0,
    ADD COLUMN lane text,
    ADD COLUMN place bigint NOT NULL DEFAULT 0,
    DROP CONSTRAINT notices_pkey,
    ADD PRIMARY KEY (incident, sink, topic);
CREATE INDEX notices_lanes ON notices (lane, place) WHERE lane IS NOT NULL;

-- The lease under which each map is watched. `board` is what its checks last read, as JSON.
CREATE TABLE watches (
    model   text PRIMARY KEY,
    owner   bigint NOT NULL,
    version bigint NOT NULL DEFAULT 0,
    board   text
);

CREATE TABLE mutes (
    model     text,
    component text,
    until     bigint NOT NULL,
    PRIMARY KEY (model, component)
);

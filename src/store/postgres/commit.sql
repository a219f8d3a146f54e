-- A whole batch in one statement. The server commits it without another word
-- from us, so a replica that freezes can hold no lock.
WITH batch AS (
    SELECT * FROM unnest(
        $1::text[], $2::text[], $3::text[], $4::text[], $5::text[], $6::text[],
        $7::text[], $8::text[], $9::text[], $10::bigint[], $11::bigint[], $12::text[]
    ) AS batch (kind, id, key, model, fingerprint, target, state, cause, confirmed, ended_at, epoch, body)
),
opened AS (
    INSERT INTO incidents (id, key, model, fingerprint, target, state, cause, confirmed, ended_at, epoch, body, owner, writer)
    SELECT id, key, model, fingerprint, target, state, cause, confirmed, ended_at, epoch, body, $13, $13
    FROM batch WHERE kind = 'open'
    -- Replicas that insert the same keys do so in the same order, and cannot deadlock.
    ORDER BY key, id
    ON CONFLICT DO NOTHING
    RETURNING id
),
updated AS (
    UPDATE incidents AS old
    SET state = new.state, cause = new.cause, confirmed = new.confirmed, ended_at = new.ended_at,
        body = new.body, writer = $13, written_in = pg_current_xact_id()
    FROM batch AS new
    WHERE old.id = new.id AND old.id = ANY ($2) AND CASE new.kind
        -- An equal body is our own ending, whose acknowledgement was lost.
        WHEN 'advance' THEN old.epoch = new.epoch AND (old.state = 'running' OR old.body = new.body)
        WHEN 'confirm' THEN old.state <> 'running'
        ELSE false
    END
    RETURNING old.id
),
applied AS (
    SELECT id FROM opened UNION ALL SELECT id FROM updated
),
noticed AS (
    INSERT INTO notices (incident, sink)
    SELECT id, sink FROM unnest($14::text[], $15::text[]) AS wanted (id, sink) JOIN applied USING (id)
    ON CONFLICT DO NOTHING
)
SELECT coalesce(array_agg(id), '{}'), pg_notify('probewise', $13::text) FROM applied

-- A whole batch in one statement. The server commits it without another word
-- from us, so a replica that freezes can hold no lock.
WITH batch AS (
    SELECT * FROM unnest(
        $1::text[], $2::text[], $3::text[], $4::text[], $5::text[], $6::text[],
        $7::text[], $8::text[], $9::text[], $10::bigint[], $11::bigint[], $12::text[], $14::text[], $15::boolean[]
    ) AS batch (kind, id, key, model, fingerprint, target, state, cause, confirmed, ended_at, epoch, body, follow_up, is_followed)
),
opened AS (
    INSERT INTO incidents (id, key, model, fingerprint, target, state, cause, confirmed, ended_at, epoch, body,
        follow_up, is_followed, owner, writer)
    SELECT id, key, model, fingerprint, target, state, cause, confirmed, ended_at, epoch, body,
        follow_up, is_followed, $13, $13
    FROM batch WHERE kind = 'open'
    -- Replicas that insert the same keys do so in the same order, and cannot deadlock.
    ORDER BY key, id
    ON CONFLICT DO NOTHING
    RETURNING id
),
updated AS (
    UPDATE incidents AS old
    SET state = new.state, cause = new.cause, confirmed = new.confirmed, ended_at = new.ended_at,
        body = new.body, writer = $13, written_in = pg_current_xact_id(),
        is_followed = CASE old.state WHEN 'running' THEN new.is_followed ELSE old.is_followed END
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
    INSERT INTO notices (incident, sink, topic, lane, place)
    SELECT id, sink, topic, lane, place
    FROM unnest($16::text[], $17::text[], $18::bigint[], $19::text[], $20::bigint[]) AS wanted (id, sink, topic, lane, place)
    JOIN applied USING (id)
    -- This sees the table as it was before, so a repeated ending adds no notice.
    WHERE NOT EXISTS (SELECT 1 FROM incidents WHERE incidents.id = wanted.id AND state <> 'running')
    ON CONFLICT DO NOTHING
)
SELECT coalesce(array_agg(id), '{}'), pg_notify('probewise', $13::text) FROM applied

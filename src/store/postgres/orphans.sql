-- The running incidents that the daemon $1 may adopt, if a lease lasts $2 seconds.
-- `owners` hops along the index from one owner to the next, so finding none is cheap.
SELECT id FROM incidents WHERE state = 'running' AND owner = ANY (ARRAY(
    WITH RECURSIVE owners (owner) AS (
        SELECT min(owner) FROM incidents WHERE state = 'running'
        UNION ALL
        SELECT (SELECT min(owner) FROM incidents WHERE state = 'running' AND owner > owners.owner)
        FROM owners WHERE owner IS NOT NULL
    )
    SELECT owner FROM owners WHERE EXISTS (SELECT 1 FROM leases WHERE owner = $1 AND expires_at > now())
    -- After a restart of the database, everyone gets one more lease to come back in.
    EXCEPT SELECT owner FROM leases
    WHERE greatest(expires_at, pg_postmaster_start_time() + make_interval(secs => $2)) > now()
))

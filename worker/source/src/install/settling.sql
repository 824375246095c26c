-- How the triggers change an identity while another transaction is in the way.
--
-- GRANT and REVOKE hold a table's catalog row without locking the table, so the user's command can pass where
-- ours must wait. A command that would leave a table refusing writes must not commit, so it waits as if the lock
-- were its own: without limit, or until its lock_timeout or a deadlock fails it. Each attempt looks for a deadlock
-- anew, so the one to fail is this command, and not the transaction that it waits for.
CREATE FUNCTION tailrace.attempt(statement text) RETURNS void LANGUAGE plpgsql
SET lock_timeout = '200ms'
AS $$
BEGIN
    EXECUTE statement;
END
$$;

CREATE FUNCTION tailrace.keep_trying(statement text, target oid, refuses_writes boolean) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    patience interval := CASE WHEN refuses_writes THEN nullif(current_setting('lock_timeout'), '0') ELSE '1 s' END;
    deadline pg_catalog.timestamptz := clock_timestamp() + patience;
    conflicts int := 0;
BEGIN
    LOOP
        BEGIN
            PERFORM tailrace.attempt(statement);
            RETURN;
        EXCEPTION WHEN OTHERS THEN
            CONTINUE WHEN SQLSTATE = '55P03' AND (deadline IS NULL OR clock_timestamp() < deadline);
            conflicts := conflicts + 1;
            CONTINUE WHEN SQLERRM = 'tuple concurrently updated' AND conflicts < 100;
            IF refuses_writes AND SQLSTATE NOT IN ('55P03', '40P01') THEN
                BEGIN
                    PERFORM tailrace.unlist(ARRAY[target]);
                    refuses_writes := false;
                EXCEPTION WHEN OTHERS THEN
                    NULL; -- The first error tells more.
                END;
            END IF;
            IF refuses_writes THEN
                -- Only this code gets past the handler in follow_ddl.
                RAISE 'Tailrace cannot set the replica identity of %: %', target::regclass, SQLERRM
                    USING ERRCODE = 'TR001', DETAIL = SQLSTATE;
            END IF;
            RAISE WARNING 'Tailrace cannot set the replica identity of %: %', target::regclass, SQLERRM
                USING HINT = CASE SQLSTATE
                    WHEN '42501' THEN format('The triggers run as %I. `tailrace check` says what it lacks.', current_user)
                    ELSE 'A running replica sets it later.' END;
            RETURN;
        END;
    END LOOP;
END
$$;

-- `newcomers` are not listed yet, and get their identity all the same.
CREATE FUNCTION tailrace.settle_identities(targets oid[], newcomers oid[] DEFAULT '{}') RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    pending pg_catalog.record;
BEGIN
    FOR pending IN
        SELECT table_id, bool_or(refuses_writes) AS refuses_writes FROM tailrace.identities
        WHERE table_id = ANY (targets) AND (NOT settled OR needs_full AND NOT is_full AND table_id = ANY (newcomers))
        GROUP BY table_id
    LOOP
        PERFORM tailrace.keep_trying(
            format('SELECT tailrace.settle_identity(%s, true)', pending.table_id),
            pending.table_id, pending.refuses_writes);
    END LOOP;
END
$$;

-- An old snapshot may not show a table or its listing, or not as they are. These functions read the catalog as it is now.
CREATE FUNCTION tailrace.keep_writable(targets oid[], may_lack_identity boolean) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    target pg_catalog.oid;
    chosen pg_catalog.text;
BEGIN
    FOR target IN
        SELECT DISTINCT id FROM unnest(targets) AS id
        WHERE CASE WHEN tailrace.is_streamed(id) THEN pg_get_replica_identity_index(id) IS NULL END
    LOOP
        IF EXISTS (SELECT FROM pg_attribute WHERE attrelid = target AND attgenerated = 'v') THEN
            PERFORM tailrace.keep_trying(format('SELECT tailrace.unlist(''{%s}'')', target), target, true);
        ELSIF may_lack_identity AND EXISTS (SELECT FROM tailrace.listings(target)) THEN
            -- A row that this transaction wrote is sure to be the newest. An index would stop at an older version.
            SELECT relreplident INTO chosen FROM pg_class WHERE oid::bigint = target::bigint ORDER BY age(xmin) LIMIT 1;
            PERFORM tailrace.keep_trying(format('SELECT tailrace.set_identity(%s, ''FULL'')', target), target, true);
            -- Anything but FULL was the owner's choice. Of a table that the snapshot lacks, only a key can have been dropped.
            IF chosen IS DISTINCT FROM 'f' THEN
                PERFORM tailrace.record_identity(target, coalesce(chosen, 'd'), NULL);
            END IF;
        END IF;
    END LOOP;
END
$$;

-- Waits briefly for the catalog rows of those of these tables that we keep FULL. A writer that has locked its table is
-- no GRANT: if that is the command's table, the command waits for it anyway.
CREATE FUNCTION tailrace.meet_grants(targets oid[]) RETURNS void LANGUAGE plpgsql
SET lock_timeout = '200ms'
AS $$
BEGIN
    PERFORM FROM pg_class c
    WHERE oid = ANY (targets) AND CASE WHEN relreplident = 'f' AND xmax <> '0' THEN
        EXISTS (SELECT FROM tailrace.identities WHERE table_id = c.oid AND recorded OFFSET 0)
        AND NOT EXISTS (SELECT FROM pg_locks WHERE relation = c.oid AND granted
                          AND mode NOT IN ('AccessShareLock', 'RowShareLock', 'RowExclusiveLock'))
    END FOR SHARE OF c;
END
$$;

-- Setting an identity that a table already has writes nothing, unless we have made it FULL. Then the command
-- would meet the row that an open GRANT holds, and fail once that commits. So it waits before it reads the row.
CREATE FUNCTION tailrace.await_grants(targets oid[]) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    deadline pg_catalog.timestamptz := clock_timestamp() + nullif(current_setting('lock_timeout'), '0')::interval;
BEGIN
    LOOP
        BEGIN
            PERFORM tailrace.meet_grants(targets);
            RAISE SQLSTATE 'TR002';
        EXCEPTION WHEN lock_not_available THEN
            EXIT WHEN clock_timestamp() >= deadline;
        WHEN SQLSTATE 'TR002' OR deadlock_detected OR serialization_failure OR insufficient_privilege THEN
            EXIT; -- The row's lock is let go again. Only a superuser can take it.
        END;
    END LOOP;
END
$$;

-- Shorter than these functions' wait for a lock, so that they find a deadlock, and make autovacuum give way.
DO $$
BEGIN
    ALTER FUNCTION tailrace.meet_grants SET deadlock_timeout = '100ms';
    ALTER FUNCTION tailrace.attempt SET deadlock_timeout = '100ms';
    ALTER FUNCTION tailrace.publish SET deadlock_timeout = '20ms';
    ALTER FUNCTION tailrace.mend SET deadlock_timeout = '20ms';
EXCEPTION WHEN insufficient_privilege THEN
    NULL; -- Not every service's administrator may set it.
END
$$;

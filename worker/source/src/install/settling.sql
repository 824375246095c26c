-- How the triggers change an identity while another transaction is in the way.
--
-- GRANT and REVOKE hold a table's catalog row without locking the table, so the user's command can pass where
-- ours must wait. A command that would leave a table refusing writes must not commit, so it waits as if the lock
-- were its own: without limit, or until its lock_timeout or a deadlock fails it. Each attempt looks for a deadlock
-- anew, so the one to fail is this command, and not the transaction that it waits for.
CREATE FUNCTION tailrace.keep_trying(statement text, target oid, refuses_writes boolean) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    patience interval := CASE WHEN refuses_writes THEN nullif(current_setting('lock_timeout'), '0') ELSE '1 s' END;
    deadline pg_catalog.timestamptz := clock_timestamp() + patience;
    conflicts int := 0;
BEGIN
    LOOP
        BEGIN
            EXECUTE statement;
            RETURN;
        EXCEPTION WHEN OTHERS THEN
            CONTINUE WHEN SQLSTATE = '55P03' AND (deadline IS NULL OR clock_timestamp() < deadline);
            conflicts := conflicts + 1;
            CONTINUE WHEN SQLERRM = 'tuple concurrently updated' AND conflicts < 100;
            IF refuses_writes AND SQLSTATE IN ('55P03', '40P01') THEN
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

CREATE FUNCTION tailrace.settle_identities(targets oid[]) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    pending pg_catalog.record;
BEGIN
    FOR pending IN
        SELECT table_id, bool_or(refuses_writes) AS refuses_writes FROM tailrace.identities
        WHERE table_id = ANY (targets) AND NOT settled GROUP BY table_id
    LOOP
        PERFORM tailrace.keep_trying(
            format('SELECT tailrace.settle_identity(%s, true)', pending.table_id),
            pending.table_id, pending.refuses_writes);
    END LOOP;
END
$$;

-- The one thing that a replica's role may do with our rights. It does only what the triggers would have.
CREATE FUNCTION tailrace.mend(target oid) RETURNS void LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp
AS $$
BEGIN
    IF EXISTS (SELECT FROM tailrace.identities WHERE table_id = target AND NOT settled) THEN
        PERFORM tailrace.settle_identity(target, true);
    ELSE
        PERFORM tailrace.run_quietly('SELECT'); -- This lets `tailrace check` try our rights.
    END IF;
END
$$;

-- No identity helps a published table that has a virtual generated column and no key.
CREATE FUNCTION tailrace.warn_of_virtual_columns(targets oid[]) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    target pg_catalog.regclass;
BEGIN
    FOR target IN SELECT DISTINCT attrelid FROM pg_attribute WHERE attrelid = ANY (targets) AND attgenerated = 'v' LOOP
        IF tailrace.is_streamed(target) AND pg_get_replica_identity_index(target) IS NULL THEN
            RAISE WARNING 'Tailrace publishes %, which therefore refuses UPDATE and DELETE', target
                USING DETAIL = 'It has a virtual generated column, and no key as its replica identity.',
                      HINT = 'Give it a primary key, or make the column STORED.';
        END IF;
    END LOOP;
END
$$;

-- An old snapshot may not show a table, or not as it is. These functions read the catalog as it is now.
CREATE FUNCTION tailrace.keep_writable(targets oid[]) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    target pg_catalog.oid;
    chosen pg_catalog.text;
BEGIN
    IF NOT tailrace.has_old_snapshot() THEN
        RETURN;
    END IF;
    FOR target IN
        SELECT id FROM unnest(targets) AS id
        WHERE CASE WHEN tailrace.is_streamed(id) THEN pg_get_replica_identity_index(id) IS NULL END
    LOOP
        -- A row that this transaction wrote is sure to be the newest. An index would stop at an older version.
        SELECT relreplident INTO chosen FROM pg_class WHERE oid::bigint = target::bigint AND age(xmin) <= 0;
        PERFORM tailrace.keep_trying(format('SELECT tailrace.set_identity(%s, ''FULL'')', target), target, true);
        IF chosen IN ('d', 'n') THEN
            PERFORM tailrace.record_identity(target, chosen, NULL);
        END IF;
    END LOOP;
END
$$;

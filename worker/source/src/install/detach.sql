-- The steps of a detach: one PL/pgSQL block, for both the procedure and the command. Its surroundings declare
-- `replica` (NULL for all of them), and for the outcome `dropped`, `remaining`, `uninstalled` and
-- `needs_administrator`.
--
-- Each step is a transaction, so no lock is held while another is waited for. Each takes the turn anew, since a
-- session's lock would outlast an error or a cancel. An attach can thus come between two steps, so each step
-- follows from what is there: nothing goes while there is a slot, and no identity while anything is published.
DECLARE
    deadline pg_catalog.timestamptz;
    holder pg_catalog.record;
    slot pg_catalog.text;
    statement pg_catalog.text;
    kinds pg_catalog.text[];
    are_ours boolean;
    -- What showed an owner to be an administrator goes before the schema does.
    trusted pg_catalog.oid;
    -- The tables whose identities this pass has yet to restore. NULL between passes.
    pending pg_catalog.oid[];
    target pg_catalog.oid;
    obstacle pg_catalog.text;
    is_muting boolean := false;
    mute pg_catalog.text;
    unmute pg_catalog.text := '';
BEGIN
    -- Within a transaction block this fails, before anything is changed.
    COMMIT;
    SET LOCAL search_path = pg_catalog, pg_temp;

    -- The primary takes a moment to notice that a replica has stopped.
    deadline := clock_timestamp() + interval '2 s';
    dropped := ARRAY(SELECT slot_name FROM ({slots}) s WHERE replica IS NULL OR slot_name = 'tailrace_' || replica);
    LOOP
        SELECT * INTO holder FROM ({slots}) s WHERE slot_name = ANY (dropped) AND active_pid IS NOT NULL;
        EXIT WHEN NOT FOUND;
        IF clock_timestamp() > deadline THEN
            RAISE object_in_use USING
                MESSAGE = format('the slot %s is in use by PID %s', holder.slot_name, holder.active_pid),
                HINT = format('Stop the replica, and try again. If it is gone already, as when its machine has '
                              'died, first run SELECT pg_terminate_backend(%s).', holder.active_pid);
        END IF;
        PERFORM pg_sleep(0.05);
    END LOOP;
    FOREACH slot IN ARRAY dropped LOOP
        BEGIN
            PERFORM pg_drop_replication_slot(slot);
        EXCEPTION WHEN undefined_object THEN
            NULL; -- Another detach was quicker.
        END;
    END LOOP;

    deadline := clock_timestamp() + interval '{patience} s';
    LOOP
        COMMIT;
        SET TRANSACTION ISOLATION LEVEL READ COMMITTED;
        SET LOCAL search_path = pg_catalog, pg_temp;
        SET LOCAL lock_timeout = '200ms';
        SET LOCAL synchronous_commit = local;

        -- A busy table does not hold up the rest of its pass.
        IF obstacle IS NOT NULL AND coalesce(cardinality(pending), 0) = 0 THEN
            IF clock_timestamp() > deadline THEN
                RAISE lock_not_available USING MESSAGE = obstacle,
                    HINT = 'The slot is dropped. Run this again, once long transactions have ended, to remove the rest.';
            END IF;
            -- The pause lets the statements that queued behind us run.
            PERFORM pg_sleep(0.5);
            obstacle := NULL;
            pending := NULL;
        END IF;

        IF NOT pg_try_advisory_xact_lock({turn}) THEN
            obstacle := 'another replica is attaching to this database, or detaching';
            pending := NULL;
        END IF;
        remaining := ARRAY(SELECT slot_name FROM ({slots}) s);
        EXIT WHEN cardinality(remaining) > 0;
        CONTINUE WHEN obstacle IS NOT NULL AND pending IS NULL;

        SELECT array_agg(kind), bool_and((comment ~ '{known_labels}') IS TRUE), NOT bool_and(may_change) IS NOT FALSE
        INTO kinds, are_ours, needs_administrator FROM ({objects}) o;
        EXIT WHEN kinds IS NULL;
        IF are_ours THEN
            trusted := to_regnamespace('tailrace');
        ELSIF (kinds = ARRAY['schema'] AND trusted = to_regnamespace('tailrace')) IS NOT TRUE THEN
            RAISE duplicate_object USING
                MESSAGE = 'the schema or the publication named tailrace is not one that this Tailrace made',
                HINT = 'The slot is dropped, and the rest is left as it is.';
        END IF;
        EXIT WHEN needs_administrator;

        target := NULL;
        BEGIN
            {mute}
            IF 'schema' <> ALL (kinds) THEN
                DROP PUBLICATION tailrace;
                uninstalled := true;
            ELSIF (SELECT count(*) > 500 FROM ({listed}) l) THEN
                -- Dropping a publication takes a lock for each of its tables. A busy table is left for that.
                pending := NULL;
                FOR holder IN SELECT * FROM ({listed}) l ORDER BY random() LIMIT 200 LOOP
                    BEGIN
                        EXECUTE format('LOCK TABLE ONLY %s IN SHARE UPDATE EXCLUSIVE MODE NOWAIT', holder.listed);
                        PERFORM tailrace.alter_listing(holder.pubname, 'DROP', ARRAY[holder.listed::oid]);
                        target := holder.listed;
                    EXCEPTION WHEN lock_not_available OR insufficient_privilege THEN
                        NULL;
                    END;
                END LOOP;
                IF target IS NULL THEN
                    RAISE object_in_use USING MESSAGE = 'too many published tables are locked';
                END IF;
            ELSIF 'publication' = ANY (kinds) OR EXISTS (
                SELECT FROM pg_event_trigger WHERE evtname = ANY ({triggers})
            ) THEN
                -- Once nothing is published, no table needs an identity, and the triggers would bring some back.
                pending := NULL;
                SET LOCAL client_min_messages = warning;
                {drop_triggers}
                DROP PUBLICATION IF EXISTS tailrace, tailrace_next;
            ELSIF pending IS NULL THEN
                -- Format 1 has no such table.
                IF to_regclass('tailrace.choices') IS NOT NULL THEN
                    PERFORM tailrace.save_choices();
                END IF;
                pending := ARRAY(SELECT table_id FROM tailrace.identities WHERE recorded);
            ELSIF cardinality(pending) > 0 THEN
                target := pending[1];
                pending := pending[2:];
                PERFORM tailrace.settle_identity(target, false);
            ELSE
                -- A transaction in which our triggers wrote a record has read this view, so this waits for it to end.
                ALTER VIEW tailrace.identities RENAME TO last_identities;
                IF EXISTS (SELECT FROM tailrace.last_identities WHERE recorded) THEN
                    RAISE object_in_use USING MESSAGE = 'a table has not got its replica identity back yet';
                END IF;
                -- Nothing is dropped with CASCADE, which could take objects of the user's.
                FOR statement IN
                    SELECT format('DROP %s %s', CASE relkind WHEN 'v' THEN 'VIEW' WHEN 'm' THEN 'MATERIALIZED VIEW' ELSE 'TABLE' END,
                                  string_agg(oid::regclass::text, ', '))
                    FROM pg_class WHERE relnamespace = to_regnamespace('tailrace') AND relkind IN ('v', 'm', 'r')
                    GROUP BY relkind ORDER BY strpos('vmr', relkind::text)
                LOOP
                    EXECUTE statement;
                END LOOP;
                EXECUTE 'DROP ROUTINE ' || (SELECT string_agg(oid::regprocedure::text, ', ') FROM pg_proc
                                            WHERE pronamespace = to_regnamespace('tailrace'));
                DROP SCHEMA tailrace;
                uninstalled := true;
            END IF;
            EXECUTE unmute;
            -- The caller commits, so that the procedure is not gone while it runs.
            EXIT WHEN uninstalled;
        -- A name can also be that of a table which was dropped or renamed while we waited for it.
        EXCEPTION WHEN lock_not_available OR object_in_use OR deadlock_detected OR {name_errors} THEN
            is_muting := is_muting OR SQLSTATE NOT IN ('55P03', '55006', '40P01');
            obstacle := concat(coalesce('cannot set the replica identity of ' || target::regclass::text,
                                        'cannot remove the objects named tailrace'), ': ', SQLERRM);
        END;
    END LOOP;
END;

-- Installs whatever is missing: one PL/pgSQL block, for both a replica and the script of `tailrace setup`. Its
-- surroundings hold the turn, and have pg_catalog as the search path.
DECLARE
    has pg_catalog.record;
    options pg_catalog.text := 'publish = ''insert, update, delete, truncate'', publish_via_partition_root = false' ||
        CASE WHEN current_setting('server_version_num')::int >= 180000
             THEN ', publish_generated_columns = stored' ELSE '' END;
    obstacle pg_catalog.text;
    newest pg_catalog.xid8;
    deadline pg_catalog.timestamptz;
    target pg_catalog.oid;
    admitted pg_catalog.name[];
    tables pg_catalog.text;
    objects pg_catalog.text;
    triggers pg_catalog.text;
    is_muting boolean := false;
    mute pg_catalog.text;
    unmute pg_catalog.text := '';
BEGIN
    IF EXISTS (SELECT FROM ({objects}) o WHERE (comment ~ '{known_labels}') IS NOT TRUE) THEN
        RAISE duplicate_object USING
            MESSAGE = 'the schema or the publication named tailrace is not one that this Tailrace made';
    END IF;

    tables := $tables$
{tables}
    $tables$;
    objects := $objects$
{objects_of_ours}
    $objects$;
    triggers := $triggers$
{triggers}
    $triggers$;

{convert}

    -- All in one transaction, so that a failure leaves nothing behind. The publication begins empty.
    IF NOT (has.schema AND has.procedure AND has.triggers AND has.publication) OR has.altered_publication THEN
        SET LOCAL session_replication_role = replica;
        SET LOCAL client_min_messages = warning;
        PERFORM set_config('tailrace.quiet', 'on', true);
        LOOP
            {mute}
            BEGIN
                IF NOT has.schema THEN
                    CREATE SCHEMA tailrace;
                    COMMENT ON SCHEMA tailrace IS '{comment}';
                END IF;
                admitted := ARRAY({readers});
                EXECUTE tables;
                EXECUTE objects;
                PERFORM tailrace.admit(each_one) FROM unnest(admitted) AS each_one;
                -- A transaction that is open now may have changes that were not published, so the copies that a new key
                -- causes must come after it. Repairing the triggers waits for that.
                has.triggers := has.triggers AND has.publication AND NOT has.altered_publication;
                IF NOT has.triggers THEN
                    {drop_triggers}
                    EXECUTE triggers;
                END IF;
                IF NOT has.publication THEN
                    EXECUTE format('CREATE PUBLICATION tailrace WITH (%s)', options);
                    EXECUTE format('ALTER PUBLICATION tailrace OWNER TO %s',
                                   (SELECT nspowner::regrole FROM pg_namespace WHERE nspname = 'tailrace'));
                    COMMENT ON PUBLICATION tailrace IS '{comment}';
                ELSIF has.altered_publication THEN
                    EXECUTE format('ALTER PUBLICATION tailrace SET (%s)', options);
                END IF;
                EXIT;
            EXCEPTION WHEN {name_errors} THEN
                IF is_muting THEN
                    RAISE;
                END IF;
                is_muting := true;
            END;
        END LOOP;
        EXECUTE unmute;
    END IF;
    COMMIT;

    -- Transactions that have written so far may have run DDL that the triggers missed.
    IF NOT has.triggers THEN
        newest := pg_current_xact_id();
        LOOP
            COMMIT;
            EXIT WHEN pg_snapshot_xmin(pg_current_snapshot()) > newest;
            PERFORM pg_sleep(0.05);
        END LOOP;
    END IF;
    deadline := clock_timestamp() + interval '{patience} s';
    WHILE NOT has.triggers LOOP
        BEGIN
            PERFORM tailrace.attempt(format('SELECT tailrace.run_quietly(%L)', $key$
                REFRESH MATERIALIZED VIEW tailrace.secret;
                COMMENT ON EVENT TRIGGER tailrace_ddl IS '{trigger_comment}'
            $key$));
            has.triggers := true;
        EXCEPTION WHEN lock_not_available OR object_in_use OR deadlock_detected THEN
            IF clock_timestamp() > deadline THEN
                RAISE lock_not_available USING MESSAGE = 'cannot make a signing key: ' || SQLERRM,
                    HINT = 'Run this again once long transactions have ended.';
            END IF;
            -- The pause lets the statements that queued behind us run.
            PERFORM pg_sleep(0.5);
        END;
        COMMIT;
    END LOOP;
END;

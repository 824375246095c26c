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
    routines pg_catalog.text;
    key_objects pg_catalog.text;
    detach_procedure pg_catalog.text;
    triggers pg_catalog.text;
BEGIN
    IF EXISTS (SELECT FROM ({objects}) o WHERE (comment ~ '{known_labels}') IS NOT TRUE) THEN
        RAISE duplicate_object USING
            MESSAGE = 'the schema or the publication named tailrace is not one that this Tailrace made';
    END IF;
    SELECT * INTO has FROM ({installed}) i;
    obstacle := CASE WHEN NOT has.publication THEN ({unpublishable}) END;
    IF obstacle IS NOT NULL THEN
        RAISE SQLSTATE 'TR003' USING MESSAGE = obstacle;
    END IF;

    routines := $routines$
{routines}
    $routines$;
    key_objects := $key_objects$
{key_objects}
    $key_objects$;
    detach_procedure := $procedure${procedure}$procedure$;
    triggers := $triggers$
{triggers}
    $triggers$;

    deadline := clock_timestamp() + interval '{patience} s';
    WHILE has.earlier_format LOOP
{convert}
        COMMIT;
        PERFORM pg_sleep(0.5);
    END LOOP;
    COMMIT;
    SELECT * INTO has FROM ({installed}) i;

    -- A transaction that is open now may have changes that were not published, so the copies that the new key
    -- causes must come after it. Repairing the triggers waits for that.
    IF has.altered_publication THEN
        EXECUTE format('ALTER PUBLICATION tailrace SET (%s)', options);
        has.triggers := false;
    END IF;
    IF NOT has.schema THEN
{schema}
        EXECUTE routines;
        COMMENT ON SCHEMA tailrace IS '{comment}';
    END IF;
    IF NOT has.triggers THEN
        SET LOCAL client_min_messages = warning;
        {drop_triggers}
        EXECUTE key_objects;
        EXECUTE triggers;
    END IF;
    IF NOT has.procedure THEN
        PERFORM tailrace.run_quietly(detach_procedure);
    END IF;
    COMMIT;

    -- Transactions that have written so far may have run DDL that the triggers missed.
    IF NOT (has.triggers AND has.publication) THEN
        newest := pg_current_xact_id();
        LOOP
            COMMIT;
            EXIT WHEN pg_snapshot_xmin(pg_current_snapshot()) > newest;
            PERFORM pg_sleep(0.05);
        END LOOP;
    END IF;

    -- The new key, as 0, and then each table's identity. Each is a transaction, so that no lock is held while
    -- another is waited for, and a busy table does not hold up the rest.
    deadline := clock_timestamp() + interval '{patience} s';
    LOOP
        obstacle := NULL;
        FOREACH target IN ARRAY ARRAY(
            SELECT 0::oid WHERE NOT has.triggers UNION ALL SELECT table_id FROM tailrace.identities WHERE NOT settled)
        LOOP
            BEGIN
                IF target = 0 THEN
                    PERFORM tailrace.run_quietly($key$
                        REFRESH MATERIALIZED VIEW tailrace.secret;
                        COMMENT ON EVENT TRIGGER tailrace_ddl IS '{trigger_comment}'
                    $key$);
                    has.triggers := true;
                ELSE
                    PERFORM tailrace.settle_identity(target, true);
                END IF;
            -- The last two are for a table that was dropped or renamed while we waited for it.
            EXCEPTION WHEN lock_not_available OR object_in_use OR deadlock_detected OR undefined_table
                           OR invalid_schema_name THEN
                obstacle := concat(coalesce('cannot set the replica identity of ' || nullif(target, 0)::regclass::text,
                                            'cannot make a signing key'), ': ', SQLERRM);
            END;
            COMMIT;
        END LOOP;
        EXIT WHEN obstacle IS NULL;
        IF clock_timestamp() > deadline THEN
            RAISE lock_not_available USING MESSAGE = obstacle, HINT = 'Run this again once long transactions have ended.';
        END IF;
        COMMIT;
        -- The pause lets the statements that queued behind us run.
        PERFORM pg_sleep(0.5);
    END LOOP;

    IF NOT has.publication THEN
        EXECUTE format('CREATE PUBLICATION tailrace FOR ALL TABLES WITH (%s)', options);
        COMMENT ON PUBLICATION tailrace IS '{comment}';
    END IF;
END;

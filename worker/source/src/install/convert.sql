-- Brings the objects of an earlier format to this one: a block within `complete.sql`. No replica copies a table again.
--
-- First every function, view and trigger is made anew. The key is kept, and if the triggers were whole, a comment on it
-- tells replicas that the new ones stand for the old. Then the tables are listed in a second publication, which takes the
-- name of the first. The sender may judge a transaction by the new publication and by a catalog as old as that
-- transaction, so all that began before the last table was listed must have ended by then.
--
-- Each step is a transaction, and follows from what is there, so an interrupted conversion goes on where it was.
DECLARE
    watchers pg_catalog.text;
    readers pg_catalog.name[];
    had_key boolean;
    pending pg_catalog.oid[];
    batch pg_catalog.oid[];
    -- The tables that there were when this began, and that are not listed yet.
    rest pg_catalog.oid[];
BEGIN
    deadline := clock_timestamp() + interval '{patience} s';
    LOOP
        COMMIT;
        SELECT * INTO has FROM ({installed}) i;
        EXIT WHEN NOT has.earlier_format;
        SET LOCAL lock_timeout = '200ms';
        SET LOCAL session_replication_role = replica;
        SET LOCAL client_min_messages = warning;
        PERFORM set_config('tailrace.quiet', 'on', true);
        obstacle := NULL;
        BEGIN
            {mute}
            watchers := ({watchers});
            IF NOT has.schema THEN
                DROP PUBLICATION tailrace;
            ELSIF to_regclass('tailrace.choices') IS NULL THEN
                {drop_triggers}
                readers := ARRAY({readers});
                had_key := (SELECT relispopulated FROM pg_class WHERE oid = to_regclass('tailrace.signing_key'));
                ALTER MATERIALIZED VIEW IF EXISTS tailrace.signing_key RENAME TO old_key;
                -- This waits for each transaction in which the old triggers made a record.
                DROP VIEW IF EXISTS tailrace.identities;
                EXECUTE tables;
                -- A record was a function with a comment. Its name has the schema's OID, which `pg_upgrade` does not keep.
                INSERT INTO tailrace.choices
                SELECT c.oid, (saved ->> 'identity')::"char", (saved ->> 'index')::oid, saved ->> 'index_name',
                       to_regclass('tailrace.choices')
                FROM pg_proc p JOIN pg_class c ON starts_with(proname, 'identity_') AND c.oid::text = split_part(proname, '_', 2),
                     LATERAL (SELECT obj_description(p.oid, 'pg_proc')) d (comment), LATERAL (SELECT comment::jsonb) s (saved)
                WHERE pronamespace = 'tailrace'::regnamespace AND relreplident = 'f'
                  AND split_part(proname, '_', 3) = pronamespace::text;
                REFRESH MATERIALIZED VIEW tailrace.saved_choices;
                EXECUTE (SELECT concat('DROP ROUTINE ' || string_agg(oid::regprocedure::text, ', ')) FROM pg_proc
                         WHERE pronamespace = 'tailrace'::regnamespace AND NOT starts_with(proname, 'identity_'));
                EXECUTE objects;
                IF had_key THEN
                    CREATE OR REPLACE FUNCTION tailrace.new_key() RETURNS bytea LANGUAGE sql
                    AS 'SELECT key FROM tailrace.old_key';
                    REFRESH MATERIALIZED VIEW tailrace.secret;
                    -- This puts the true `new_key` back.
                    EXECUTE objects;
                END IF;
                DROP MATERIALIZED VIEW IF EXISTS tailrace.old_key;
                PERFORM tailrace.admit(each_one) FROM unnest(readers) AS each_one;
                EXECUTE triggers;
                IF had_key AND watchers IS NOT NULL THEN
                    COMMENT ON EVENT TRIGGER tailrace_ddl IS '{trigger_comment}';
                    EXECUTE format('COMMENT ON MATERIALIZED VIEW tailrace.secret IS %L',
                                   jsonb_build_object(({watchers}), watchers));
                END IF;
            ELSIF EXISTS (SELECT FROM pg_proc WHERE pronamespace = 'tailrace'::regnamespace
                                                AND starts_with(proname, 'identity_')) THEN
                -- Each takes a lock.
                EXECUTE (SELECT 'DROP ROUTINE ' || string_agg(oid::regprocedure::text, ', ') FROM (
                    SELECT oid FROM pg_proc WHERE pronamespace = 'tailrace'::regnamespace
                                              AND starts_with(proname, 'identity_') LIMIT 500) records);
            ELSIF NOT EXISTS (SELECT FROM pg_publication WHERE pubname = 'tailrace' AND puballtables) THEN
                COMMENT ON SCHEMA tailrace IS '{comment}';
                IF has.publication THEN
                    COMMENT ON PUBLICATION tailrace IS '{comment}';
                END IF;
            ELSIF NOT EXISTS (SELECT FROM pg_publication WHERE pubname = 'tailrace_next') THEN
                EXECUTE format('CREATE PUBLICATION tailrace_next WITH (%s)', options);
                EXECUTE format('ALTER PUBLICATION tailrace_next OWNER TO %s',
                               (SELECT nspowner::regrole FROM pg_namespace WHERE nspname = 'tailrace'));
            ELSIF rest IS NULL THEN
                rest := ARRAY(
                    SELECT table_id FROM tailrace.identities JOIN pg_class c ON c.oid = table_id
                    WHERE is_publishable AND NOT refuses_writes AND pg_has_role(relowner, 'USAGE') AND NOT EXISTS (
                        SELECT FROM pg_publication_rel JOIN pg_publication p ON p.oid = prpubid
                        WHERE prrelid = table_id AND pubname = 'tailrace_next'));
            ELSIF cardinality(rest) > 0 THEN
                -- A busy table goes to the end. It is waited for only once no other is left, so no other's lock is held.
                batch := '{{}}';
                pending := '{{}}';
                FOREACH target IN ARRAY rest[:100] LOOP
                    BEGIN
                        IF tailrace.is_streamed(target) THEN
                            PERFORM tailrace.attempt(format('LOCK TABLE ONLY %s IN SHARE UPDATE EXCLUSIVE MODE %s',
                                target::regclass, CASE WHEN cardinality(batch) > 0 THEN 'NOWAIT' END));
                            batch := batch || target;
                        END IF;
                    EXCEPTION WHEN lock_not_available OR deadlock_detected OR undefined_table OR invalid_schema_name THEN
                        pending := pending || target;
                        obstacle := format('%s: %s', target::regclass, SQLERRM);
                    END;
                END LOOP;
                PERFORM tailrace.alter_listing('tailrace_next', 'ADD', ARRAY(SELECT id FROM unnest(batch) id WHERE tailrace.is_streamed(id)));
                rest := rest[101:] || pending;
                IF cardinality(batch) > 0 THEN
                    deadline := clock_timestamp() + interval '{patience} s';
                END IF;
            ELSIF newest IS NULL THEN
                newest := pg_current_xact_id();
            ELSIF pg_snapshot_xmin(pg_current_snapshot()) <= newest THEN
                PERFORM pg_sleep(0.05);
                deadline := clock_timestamp() + interval '{patience} s';
            ELSE
                watchers := coalesce(obj_description('tailrace.secret'::regclass, 'pg_class')::jsonb ->> watchers, watchers);
                DROP PUBLICATION tailrace;
                ALTER PUBLICATION tailrace_next RENAME TO tailrace;
                COMMENT ON PUBLICATION tailrace IS '{comment}';
                COMMENT ON SCHEMA tailrace IS '{comment}';
                IF watchers IS NULL THEN
                    COMMENT ON EVENT TRIGGER tailrace_ddl IS NULL;
                ELSE
                    EXECUTE format('COMMENT ON MATERIALIZED VIEW tailrace.secret IS %L',
                                   jsonb_build_object(({watchers}), watchers));
                END IF;
                -- These are newer than the list, or cannot be listed.
                pending := ARRAY(SELECT table_id FROM tailrace.identities WHERE NOT is_listed AND tailrace.is_streamed(table_id));
                IF cardinality(pending) > 0 THEN
                    PERFORM tailrace.announce_listing(pending);
                END IF;
            END IF;
            EXECUTE unmute;
        EXCEPTION WHEN lock_not_available OR deadlock_detected THEN
            obstacle := SQLERRM;
        WHEN {name_errors} THEN
            IF is_muting THEN
                RAISE;
            END IF;
            is_muting := true;
        END;
        IF obstacle IS NOT NULL THEN
            COMMIT;
            IF clock_timestamp() > deadline THEN
                RAISE lock_not_available USING MESSAGE = 'cannot convert the objects named tailrace: ' || obstacle,
                    HINT = 'Run this again once long transactions have ended.';
            END IF;
            -- The pause lets the statements that queued behind us run.
            PERFORM pg_sleep(0.2);
        END IF;
    END LOOP;
END;

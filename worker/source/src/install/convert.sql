-- Brings the objects of an earlier format to this one, in one transaction: a block within `complete.sql`.
--
-- Every function, view and trigger is made anew, yet no replica copies a table again. The key is kept, and if the
-- triggers were whole, a comment on it tells replicas that the new triggers stand for the old ones.
DECLARE
    watchers pg_catalog.text;
    readers pg_catalog.name[];
    had_key boolean;
BEGIN
    SET LOCAL lock_timeout = '200ms';
    SET LOCAL session_replication_role = replica;
    SET LOCAL client_min_messages = warning;
    PERFORM set_config('tailrace.quiet', 'on', true);
    watchers := ({watchers});
    {drop_triggers}

    IF has.schema THEN
        readers := ARRAY(SELECT pg_get_userbyid(grantee) FROM pg_proc, aclexplode(proacl)
                         WHERE oid = to_regprocedure('tailrace.mend(oid)') AND grantee NOT IN (0, proowner));
        had_key := (SELECT relispopulated FROM pg_class WHERE oid = to_regclass('tailrace.signing_key'));
        ALTER MATERIALIZED VIEW IF EXISTS tailrace.signing_key RENAME TO old_key;
        DROP PROCEDURE IF EXISTS tailrace.detach;
        EXECUTE routines;
        EXECUTE key_objects;
        EXECUTE detach_procedure;
        IF had_key THEN
            CREATE OR REPLACE FUNCTION tailrace.new_key() RETURNS bytea LANGUAGE sql
            AS 'SELECT key FROM tailrace.old_key';
            REFRESH MATERIALIZED VIEW tailrace.secret;
        END IF;
        -- This puts the true `new_key` back.
        EXECUTE key_objects;
        DROP MATERIALIZED VIEW IF EXISTS tailrace.old_key;
        PERFORM tailrace.admit(each_one) FROM unnest(readers) AS each_one;
        EXECUTE triggers;
        IF had_key AND watchers IS NOT NULL THEN
            COMMENT ON EVENT TRIGGER tailrace_ddl IS '{trigger_comment}';
        END IF;
        COMMENT ON SCHEMA tailrace IS '{comment}';
    END IF;
    IF has.publication THEN
        COMMENT ON PUBLICATION tailrace IS '{comment}';
    END IF;
    IF had_key AND watchers IS NOT NULL THEN
        EXECUTE format('COMMENT ON MATERIALIZED VIEW tailrace.secret IS %L',
                       jsonb_build_object(({watchers}), watchers));
    END IF;
    EXIT;
EXCEPTION WHEN lock_not_available OR deadlock_detected THEN
    IF clock_timestamp() > deadline THEN
        RAISE lock_not_available USING MESSAGE = 'cannot convert the objects named tailrace: ' || SQLERRM,
            HINT = 'Run this again once long transactions have ended.';
    END IF;
END;

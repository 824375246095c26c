-- One transaction. Nothing is dropped with CASCADE, which could take objects of the user's.
SET LOCAL lock_timeout = '200ms';

-- A transaction in which our triggers wrote a record has read this view, so this waits for it to end.
DROP VIEW tailrace.identities;
DROP MATERIALIZED VIEW IF EXISTS tailrace.signing_key;
DROP TABLE IF EXISTS tailrace.scratch;

DO $$
BEGIN
    IF EXISTS (SELECT FROM pg_class WHERE to_regprocedure(tailrace.record_name(oid)) IS NOT NULL) THEN
        RAISE object_in_use USING MESSAGE = 'a table has not got its replica identity back yet';
    END IF;
    EXECUTE 'DROP FUNCTION ' || (
        SELECT string_agg(oid::regprocedure::text, ', ') FROM pg_proc WHERE pronamespace = 'tailrace'::regnamespace
    );
END
$$;

DROP SCHEMA tailrace;

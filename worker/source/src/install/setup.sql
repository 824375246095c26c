-- Prepares one database for Tailrace, which then connects as the role named below and needs no superuser.
-- Run it in that database as an administrator, outside any transaction block. Running it again repairs it.
--
-- The role gets REPLICATION, BYPASSRLS, CONNECT and pg_read_all_data. The database gets the schema tailrace, four
-- event triggers and a publication. The role may list tables in that, which gives those without a key REPLICA IDENTITY FULL.
DO $setup$
DECLARE
    reader pg_catalog.name := {role};
    known pg_catalog.record;
BEGIN
    -- Within a transaction block this fails, before anything is changed.
    COMMIT;
    SET search_path = pg_catalog, pg_temp;
    SET default_transaction_isolation = 'read committed';
    -- The triggers need this right, so it is tried before anything is changed.
    SET LOCAL session_replication_role = replica;
    COMMIT;

    IF NOT EXISTS (SELECT FROM pg_roles WHERE rolname = reader) THEN
        EXECUTE format('CREATE ROLE %I LOGIN', reader);
        RAISE NOTICE 'The role % is new, and has no password yet.', quote_ident(reader);
    END IF;
    SELECT * INTO known FROM pg_roles WHERE rolname = reader;
    IF NOT (known.rolsuper OR known.rolreplication) THEN
        EXECUTE format(CASE WHEN to_regrole('rds_replication') IS NULL THEN 'ALTER ROLE %I REPLICATION'
                            ELSE 'GRANT rds_replication TO %I' END, reader);
    END IF;
    IF NOT (known.rolsuper OR known.rolbypassrls) THEN
        EXECUTE format('ALTER ROLE %I BYPASSRLS', reader);
    END IF;
    IF NOT has_database_privilege(reader, current_database(), 'CONNECT') THEN
        EXECUTE format('GRANT CONNECT ON DATABASE %I TO %I', current_database(), reader);
    END IF;
    IF NOT pg_has_role(reader, 'pg_read_all_data', 'USAGE') THEN
        EXECUTE format('GRANT pg_read_all_data TO %I', reader);
    END IF;
    COMMIT;

    -- Replicas and administrators take turns. After an error, end this session to give up the turn.
    WHILE NOT pg_try_advisory_lock({turn}) LOOP
        PERFORM pg_sleep(0.05);
        COMMIT;
    END LOOP;

{complete}
    PERFORM tailrace.run_quietly(format('SELECT tailrace.admit(%L)', reader));
    COMMIT;
    WHILE EXISTS (SELECT FROM pg_locks WHERE pid = pg_backend_pid() AND locktype = 'advisory'
                                         AND (classid::int8 << 32 | objid::int8) = {turn}) LOOP
        PERFORM pg_advisory_unlock({turn});
    END LOOP;
    RESET search_path;
    RESET default_transaction_isolation;
END
$setup$;

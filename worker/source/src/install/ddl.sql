-- PL/pgSQL cannot see a command's parts, so only the text shows what it says of a table's identity.
CREATE FUNCTION tailrace.says(script text, words text, table_name name) RETURNS boolean LANGUAGE sql STABLE
RETURN EXISTS (
    SELECT FROM string_to_table(regexp_replace(lower(script), '[[:space:]."]+', ' ', 'g'), ';') AS statement
    WHERE strpos(statement, words) > 0
      AND strpos(statement, format(' %s ', regexp_replace(lower(table_name::text COLLATE "default"),
                                                          '[[:space:]."]+', ' ', 'g'))) > 0
);

-- Waits briefly for the catalog rows of the tables that we keep FULL and whose identity the script sets. A writer
-- that has locked its table is no GRANT: if that is the command's table, the command waits for it anyway.
CREATE FUNCTION tailrace.meet_grants(script text) RETURNS void LANGUAGE plpgsql
SET lock_timeout = '200ms'
AS $$
BEGIN
    PERFORM FROM pg_class c
    WHERE CASE WHEN relreplident = 'f' AND xmax <> '0' THEN
        to_regprocedure(tailrace.record_name(oid)) IS NOT NULL
        AND tailrace.says(script, 'replica identity', relname)
        AND (strpos(lower(translate(script, '"', '')), lower('.' || relname COLLATE "default")) = 0
             OR tailrace.says(script, 'replica identity', (SELECT nspname FROM pg_namespace WHERE oid = relnamespace)))
        AND NOT EXISTS (SELECT FROM pg_locks WHERE relation = c.oid AND granted
                          AND mode NOT IN ('AccessShareLock', 'RowShareLock', 'RowExclusiveLock'))
    END FOR SHARE OF c;
END
$$;

-- Shorter than these functions' wait for a lock, so that they find a deadlock, and make autovacuum give way.
DO $$
BEGIN
    ALTER FUNCTION tailrace.meet_grants SET deadlock_timeout = '100ms';
    ALTER FUNCTION tailrace.run_quietly SET deadlock_timeout = '100ms';
EXCEPTION WHEN insufficient_privilege THEN
    NULL; -- Not every service's administrator may set it.
END
$$;

-- Setting an identity that a table already has writes nothing, unless we have made it FULL. Then the command
-- would meet the row that an open GRANT holds, and fail once that commits. So it waits before it reads the row.
CREATE FUNCTION tailrace.before_alter_table() RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    script pg_catalog.text;
    deadline pg_catalog.timestamptz := clock_timestamp() + nullif(current_setting('lock_timeout'), '0')::interval;
BEGIN
    GET DIAGNOSTICS script = PG_CONTEXT;
    script := concat(script, ';', current_query());
    WHILE script ~* 'replica[[:space:]]+identity' LOOP
        BEGIN
            PERFORM tailrace.meet_grants(script);
            RAISE SQLSTATE 'TR002';
        EXCEPTION WHEN lock_not_available THEN
            EXIT WHEN clock_timestamp() >= deadline;
        WHEN SQLSTATE 'TR002' OR deadlock_detected OR serialization_failure OR insufficient_privilege THEN
            EXIT; -- The row's lock is let go again. Only a superuser can take it.
        END;
    END LOOP;
END
$$;

-- Whether all that a command wrote can be found from the relation that it reports. A name that begins with an
-- underscore may have pushed another type's array type aside.
CREATE FUNCTION tailrace.stays_within(tag text, kind text, identity text) RETURNS boolean LANGUAGE sql IMMUTABLE
RETURN (strpos(identity, '._') = 0 AND strpos(identity, '."_') = 0 AND CASE
    WHEN kind IN ('table', 'table column') THEN true
    WHEN kind = 'index' THEN tag IN ('CREATE INDEX', 'COMMENT')
    WHEN kind = 'sequence' THEN tag IN ('CREATE SEQUENCE', 'ALTER SEQUENCE')
END) IS TRUE;

-- The part of a notice that spares replicas a search of the whole catalog, if the statement is of a common kind.
CREATE FUNCTION tailrace.scope(tag text, relations bigint[]) RETURNS jsonb LANGUAGE sql STABLE
RETURN jsonb_build_object('scope', CASE WHEN tag IN (
    'CREATE TABLE', 'CREATE TABLE AS', 'SELECT INTO', 'ALTER TABLE', 'DROP TABLE', 'CREATE INDEX', 'DROP INDEX',
    'CREATE SEQUENCE', 'ALTER SEQUENCE', 'DROP SEQUENCE', 'COMMENT') THEN relations END);

-- The next two keep identities right. Each returns its part of a notice, or NULL if the event touched only
-- temporary objects.

CREATE FUNCTION tailrace.after_command(tag text) RETURNS jsonb LANGUAGE plpgsql AS $$
DECLARE
    lasting boolean;
    relations pg_catalog.oid[];
    families pg_catalog.oid[];
    altered pg_catalog.oid[];
    types pg_catalog.oid[];
    composites pg_catalog.oid[];
    enums pg_catalog.oid[];
    script pg_catalog.text;
    scope bigint[];
BEGIN
    SELECT count(*) > 0,
           array_agg(objid) FILTER (WHERE object_type IN ('table', 'table column')),
           array_agg(objid) FILTER (WHERE classid = 'pg_class'::regclass
                                      AND (command_tag LIKE 'ALTER %' OR command_tag = 'CREATE VIEW')),
           array_agg(objid) FILTER (WHERE object_type = 'type' AND command_tag IN ('CREATE TYPE', 'ALTER TYPE')),
           CASE WHEN bool_and(tailrace.stays_within(command_tag, object_type, object_identity))
                THEN array_agg(DISTINCT objid::bigint) END
    INTO lasting, relations, altered, types, scope
    FROM pg_event_trigger_ddl_commands()
    -- A lasting table can have a column of a temporary type.
    WHERE schema_name IS DISTINCT FROM 'pg_temp' OR command_tag = 'ALTER TYPE';

    -- By the time that the catalog is read, the index may have been rebuilt, and the partition detached again.
    IF scope IS NOT NULL THEN
        scope := scope || ARRAY(
            SELECT indrelid::bigint FROM pg_index WHERE indexrelid = ANY (scope::oid[])
            UNION SELECT inhrelid::bigint FROM pg_inherits WHERE inhparent = ANY (scope::oid[]) AND age(xmin) <= 0);
    END IF;

    -- REPLICA IDENTITY FULL on a table that we made FULL changes nothing, but makes that its owner's choice.
    IF tag = 'ALTER TABLE' THEN
        GET DIAGNOSTICS script = PG_CONTEXT;
        script := concat(script, ';', current_query());
        PERFORM tailrace.forget_identity(oid) FROM pg_class
        WHERE oid = ANY (relations) AND relreplident = 'f'
          AND tailrace.says(script, 'replica identity full', relname);
    END IF;

    IF tag LIKE '% PUBLICATION' OR tag LIKE '% SUBSCRIPTION' THEN
        PERFORM tailrace.settle_identities(ARRAY(SELECT oid FROM pg_class WHERE relreplident IN ('f', 'i')));
    ELSIF relations IS NOT NULL THEN
        families := ARRAY(
            WITH RECURSIVE family (id) AS (
                SELECT unnest(relations) UNION SELECT inhrelid FROM pg_inherits JOIN family ON inhparent = id
            )
            SELECT id FROM family
        );
        PERFORM tailrace.settle_identities(families);
    END IF;
    IF script ~* 'replica[[:space:]]+identity|set[[:space:]]+logged' THEN
        PERFORM tailrace.keep_writable(relations);
    END IF;
    IF families IS NOT NULL AND current_setting('server_version_num')::int >= 180000 THEN
        PERFORM tailrace.warn_of_virtual_columns(families);
    END IF;

    IF altered IS NOT NULL THEN
        altered := tailrace.reshaped(altered);
    END IF;
    IF types IS NOT NULL THEN
        -- An old snapshot may show only the labels that the command wrote.
        SELECT array_agg(typrelid) FILTER (WHERE typtype = 'c'),
               array_agg(id) FILTER (WHERE typtype = 'e' OR EXISTS (SELECT FROM pg_enum WHERE enumtypid = id OFFSET 0))
        INTO composites, enums
        FROM unnest(types) AS id
        LEFT JOIN LATERAL (SELECT typtype, typrelid FROM pg_type WHERE oid = id LIMIT 1) t ON true;
    END IF;

    -- DROP OWNED revokes privileges without reporting it.
    RETURN CASE WHEN lasting OR tag = 'DROP OWNED'
                THEN tailrace.describe(altered, composites, enums) || tailrace.scope(tag, scope) END;
END
$$;

CREATE FUNCTION tailrace.after_drop(tag text) RETURNS jsonb LANGUAGE plpgsql AS $$
DECLARE
    lasting boolean;
    lost_index boolean;
    dropped pg_catalog.oid[];
    maimed pg_catalog.oid[];
    narrowed pg_catalog.oid[];
    scope bigint[];
BEGIN
    SELECT bool_or(original OR normal),
           bool_or(original AND object_type = 'index'),
           array_agg(objid) FILTER (WHERE object_type = 'table'),
           array_agg(to_regclass(format('%I.%I', address_names[1], address_names[2]))::oid)
               FILTER (WHERE object_type IN ('table column', 'table constraint')),
           array_agg(DISTINCT objid) FILTER (WHERE classid = 'pg_class'::regclass AND objsubid > 0)
    INTO lasting, lost_index, dropped, maimed, narrowed
    FROM pg_event_trigger_dropped_objects()
    WHERE NOT is_temporary;

    -- A cascade that reaches anything else may have gone on to an extension, and from there anywhere.
    SELECT coalesce(array_agg(DISTINCT objid::bigint) FILTER (WHERE classid = 'pg_class'::regclass), '{}') INTO scope
    FROM pg_event_trigger_dropped_objects()
    HAVING bool_and(NOT is_temporary AND object_type IN (
        'table', 'table column', 'table constraint', 'default value', 'index', 'toast table', 'sequence', 'type',
        'trigger', 'policy'));

    PERFORM tailrace.forget_identity(id) FROM unnest(dropped) AS id;
    -- ALTER TABLE warns at its end.
    IF tag <> 'ALTER TABLE' AND current_setting('server_version_num')::int >= 180000 THEN
        PERFORM tailrace.warn_of_virtual_columns(
            maimed || ARRAY(SELECT oid FROM pg_class WHERE lost_index AND relreplident = 'i'));
    END IF;
    IF maimed IS NOT NULL THEN
        PERFORM tailrace.settle_identities(maimed);
    END IF;
    -- Only these keep an index that is not a primary key's as a published table's identity.
    IF lost_index AND (EXISTS (SELECT FROM pg_subscription_rel)
                       OR EXISTS (SELECT FROM pg_publication WHERE pubname <> 'tailrace')) THEN
        PERFORM tailrace.settle_identities(ARRAY(SELECT oid FROM pg_class WHERE relreplident = 'i'));
    END IF;

    PERFORM tailrace.keep_writable(maimed);

    RETURN CASE WHEN lasting OR narrowed IS NOT NULL
                THEN tailrace.describe(narrowed, NULL, NULL) || tailrace.scope(tag, scope) END;
END
$$;

-- The plans are made once in a session, perhaps while the catalogs are small, and must not scan them later.
CREATE FUNCTION tailrace.follow_ddl() RETURNS event_trigger LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp
SET jit = off
SET enable_seqscan = off
SET enable_hashjoin = off
SET enable_mergejoin = off
SET enable_indexscan = on
SET plan_cache_mode = force_generic_plan
AS $$
DECLARE
    rewritten bigint[];
    notice pg_catalog.jsonb;
    cause pg_catalog.text;
BEGIN
    IF current_setting('session_replication_role') = 'replica' AND current_setting('tailrace.quiet', true) = 'on' THEN
        RETURN;
    END IF;
    BEGIN
        IF TG_EVENT = 'ddl_command_start' THEN
            PERFORM tailrace.before_alter_table();
            -- The first step of DETACH CONCURRENTLY commits by itself, and hides the partition.
            IF current_query() ILIKE '%detach%' AND current_query() ILIKE '%concurrently%' THEN
                notice := '{}';
            END IF;
        ELSIF TG_EVENT = 'ddl_command_end' THEN
            IF TG_TAG IN ('CREATE MATERIALIZED VIEW', 'REFRESH MATERIALIZED VIEW') THEN
                rewritten := ARRAY(SELECT objid FROM pg_event_trigger_ddl_commands() WHERE command_tag = TG_TAG);
            END IF;
            notice := tailrace.after_command(TG_TAG);
        ELSIF TG_EVENT = 'sql_drop' THEN
            notice := tailrace.after_drop(TG_TAG);
        ELSE
            rewritten := ARRAY[pg_event_trigger_table_rewrite_oid()];
            IF NOT EXISTS (SELECT FROM pg_class WHERE oid = rewritten[1]::oid AND relpersistence = 't') THEN
                notice := tailrace.scope(TG_TAG, rewritten);
            END IF;
        END IF;
    EXCEPTION WHEN SQLSTATE 'TR001' THEN
        GET STACKED DIAGNOSTICS cause = PG_EXCEPTION_DETAIL;
        RAISE '%', SQLERRM USING ERRCODE = cause,
            DETAIL = 'The table would refuse UPDATE and DELETE, so the command is undone.',
            HINT = 'Run it again once other transactions that use the table, or grant privileges on it, have ended.';
    WHEN OTHERS THEN
        RAISE WARNING 'Tailrace cannot examine this command: %', SQLERRM;
        notice := '{"lost_track": true}';
    END;
    IF notice IS NOT NULL THEN
        PERFORM tailrace.announce(notice || jsonb_build_object('rewritten', coalesce(rewritten, '{}')));
    END IF;
END
$$;

-- One table's failure leaves the others' identities right. GRANT and REVOKE hold a table's catalog row without
-- locking the table, so an attempt can time out, or find the row changed, and is made again for a while.
CREATE FUNCTION tailrace.settle_identities(targets oid[]) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    target oid;
    deadline timestamptz := clock_timestamp() + interval '5 s';
BEGIN
    FOREACH target IN ARRAY ARRAY(
        SELECT table_id FROM tailrace.identities WHERE table_id = ANY (targets) AND NOT settled
    ) LOOP
        FOR attempt IN 1..25 LOOP
            BEGIN
                PERFORM tailrace.settle_identity(target, true);
                EXIT;
            EXCEPTION WHEN OTHERS THEN
                CONTINUE WHEN SQLSTATE IN ('55P03', 'XX000') AND attempt < 25 AND clock_timestamp() < deadline;
                RAISE WARNING 'Tailrace cannot set the replica identity of %: %', target::regclass, SQLERRM
                    USING HINT = 'A running replica sets it within a minute. If the table has no key, '
                                 'set REPLICA IDENTITY FULL to update it before then.';
                EXIT;
            END;
        END LOOP;
    END LOOP;
END
$$;

-- REPLICA IDENTITY FULL on a table that we made FULL changes nothing in the catalog, and PL/pgSQL cannot see
-- a command's parts. Only the text shows that FULL has become the owner's choice.
CREATE FUNCTION tailrace.asks_for_full(script text, table_name name) RETURNS boolean LANGUAGE sql STABLE
RETURN EXISTS (
    SELECT FROM string_to_table(regexp_replace(lower(script), '[[:space:]."]+', ' ', 'g'), ';') AS statement
    WHERE strpos(statement, 'replica identity full') > 0
      AND strpos(statement, format(' %s ', regexp_replace(lower(table_name::text COLLATE "default"),
                                                          '[[:space:]."]+', ' ', 'g'))) > 0
);

-- The next two keep identities right. Each returns its part of a notice, or NULL if the event touched only
-- temporary objects.

CREATE FUNCTION tailrace.after_command(tag text) RETURNS jsonb LANGUAGE plpgsql AS $$
DECLARE
    lasting boolean;
    relations oid[];
    altered oid[];
    types oid[];
    composites oid[];
    enums oid[];
    callers text;
BEGIN
    SELECT count(*) > 0,
           array_agg(objid) FILTER (WHERE object_type IN ('table', 'table column')),
           array_agg(objid) FILTER (WHERE classid = 'pg_class'::regclass
                                      AND (command_tag LIKE 'ALTER %' OR command_tag = 'CREATE VIEW')),
           array_agg(objid) FILTER (WHERE object_type = 'type' AND command_tag IN ('CREATE TYPE', 'ALTER TYPE'))
    INTO lasting, relations, altered, types
    FROM pg_event_trigger_ddl_commands()
    -- A lasting table can have a column of a temporary type.
    WHERE schema_name IS DISTINCT FROM 'pg_temp' OR command_tag = 'ALTER TYPE';

    IF tag = 'ALTER TABLE' THEN
        GET DIAGNOSTICS callers = PG_CONTEXT;
        PERFORM tailrace.forget_identity(oid) FROM pg_class
        WHERE oid = ANY (relations) AND relreplident = 'f'
          AND tailrace.asks_for_full(concat(callers, ';', current_query()), relname);
    END IF;

    IF tag LIKE '% PUBLICATION' OR tag LIKE '% SUBSCRIPTION' THEN
        PERFORM tailrace.settle_identities(ARRAY(SELECT oid FROM pg_class WHERE relreplident IN ('f', 'i')));
    ELSIF relations IS NOT NULL THEN
        PERFORM tailrace.settle_identities(ARRAY(
            WITH RECURSIVE family (id) AS (
                SELECT unnest(relations) UNION SELECT inhrelid FROM pg_inherits JOIN family ON inhparent = id
            )
            SELECT id FROM family
        ));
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
    RETURN CASE WHEN lasting OR tag = 'DROP OWNED' THEN tailrace.describe(altered, composites, enums) END;
END
$$;

CREATE FUNCTION tailrace.after_drop() RETURNS jsonb LANGUAGE plpgsql AS $$
DECLARE
    lasting boolean;
    lost_index boolean;
    dropped oid[];
    maimed oid[];
    narrowed oid[];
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

    PERFORM tailrace.forget_identity(id) FROM unnest(dropped) AS id;
    IF maimed IS NOT NULL THEN
        PERFORM tailrace.settle_identities(maimed);
    END IF;
    -- Only these keep an index that is not a primary key's as a published table's identity.
    IF lost_index AND (EXISTS (SELECT FROM pg_subscription_rel)
                       OR EXISTS (SELECT FROM pg_publication_rel WHERE prattrs IS NOT NULL)) THEN
        PERFORM tailrace.settle_identities(ARRAY(SELECT oid FROM pg_class WHERE relreplident = 'i'));
    END IF;

    -- An old snapshot may not show the table, or not as it is. These functions read the catalog as it is now.
    IF tailrace.has_old_snapshot() THEN
        PERFORM tailrace.set_identity(id, 'FULL') FROM unnest(maimed) AS id
        WHERE CASE WHEN tailrace.is_streamed(id) THEN pg_get_replica_identity_index(id) IS NULL END;
    END IF;

    RETURN CASE WHEN lasting OR narrowed IS NOT NULL THEN tailrace.describe(narrowed, NULL, NULL) END;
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
    notice jsonb;
BEGIN
    IF current_setting('session_replication_role') = 'replica' AND current_setting('tailrace.quiet', true) = 'on' THEN
        RETURN;
    END IF;
    BEGIN
        IF TG_EVENT = 'ddl_command_end' THEN
            IF TG_TAG IN ('CREATE MATERIALIZED VIEW', 'REFRESH MATERIALIZED VIEW') THEN
                rewritten := ARRAY(SELECT objid FROM pg_event_trigger_ddl_commands() WHERE command_tag = TG_TAG);
            END IF;
            notice := tailrace.after_command(TG_TAG);
        ELSIF TG_EVENT = 'sql_drop' THEN
            notice := tailrace.after_drop();
        ELSE
            rewritten := ARRAY[pg_event_trigger_table_rewrite_oid()];
            IF NOT EXISTS (SELECT FROM pg_class WHERE oid = rewritten[1]::oid AND relpersistence = 't') THEN
                notice := '{}';
            END IF;
        END IF;
    EXCEPTION WHEN OTHERS THEN
        RAISE WARNING 'Tailrace cannot examine this command: %', SQLERRM;
        notice := '{"lost_track": true}';
    END;
    IF notice IS NOT NULL THEN
        PERFORM tailrace.announce(notice || jsonb_build_object('rewritten', coalesce(rewritten, '{}')));
    END IF;
END
$$;

-- One table's failure leaves the others' identities right.
CREATE FUNCTION tailrace.settle_identities(targets oid[]) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    target oid;
BEGIN
    FOREACH target IN ARRAY ARRAY(
        SELECT table_id FROM tailrace.identities WHERE table_id = ANY (targets) AND NOT settled
    ) LOOP
        BEGIN
            PERFORM tailrace.settle_identity(target, true);
        EXCEPTION WHEN OTHERS THEN
            RAISE WARNING 'Tailrace cannot set the replica identity of %: %', target::regclass, SQLERRM
                USING HINT = 'Restart the replica, or set REPLICA IDENTITY FULL if the table has no key.';
        END;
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

-- Each of the next three returns what the event rewrote, or NULL if it touched only temporary objects.

CREATE FUNCTION tailrace.after_command(tag text) RETURNS oid[] LANGUAGE plpgsql AS $$
DECLARE
    lasting boolean;
    relations oid[];
    refreshed oid[];
    callers text;
BEGIN
    SELECT count(*) > 0,
           array_agg(objid) FILTER (WHERE object_type IN ('table', 'table column')),
           array_agg(objid) FILTER (WHERE command_tag IN ('CREATE MATERIALIZED VIEW', 'REFRESH MATERIALIZED VIEW'))
    INTO lasting, relations, refreshed
    FROM pg_event_trigger_ddl_commands()
    WHERE schema_name IS DISTINCT FROM 'pg_temp';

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

    -- DROP OWNED revokes privileges without reporting it.
    RETURN CASE WHEN lasting OR tag = 'DROP OWNED' THEN coalesce(refreshed, '{}') END;
END
$$;

CREATE FUNCTION tailrace.after_drop() RETURNS oid[] LANGUAGE plpgsql AS $$
DECLARE
    lasting boolean;
    lost_index boolean;
    dropped oid[];
    maimed oid[];
BEGIN
    SELECT bool_or(original OR normal),
           bool_or(original AND object_type = 'index'),
           array_agg(objid) FILTER (WHERE object_type = 'table'),
           array_agg(to_regclass(format('%I.%I', address_names[1], address_names[2]))::oid)
               FILTER (WHERE object_type IN ('table column', 'table constraint'))
    INTO lasting, lost_index, dropped, maimed
    FROM pg_event_trigger_dropped_objects()
    WHERE NOT is_temporary;

    PERFORM tailrace.forget_identity(id) FROM unnest(dropped) AS id;
    IF maimed IS NOT NULL THEN
        PERFORM tailrace.settle_identities(maimed);
    END IF;
    IF lost_index THEN
        PERFORM tailrace.settle_identities(ARRAY(SELECT oid FROM pg_class WHERE relreplident = 'i'));
    END IF;

    -- An old snapshot may not show the table, or not as it is. These functions read the catalog as it is now.
    IF current_setting('transaction_isolation') IN ('repeatable read', 'serializable') THEN
        PERFORM tailrace.set_identity(id, 'FULL') FROM unnest(maimed) AS id
        WHERE CASE WHEN pg_relation_is_publishable(id) AND pg_relation_filenode(id) IS NOT NULL
                   THEN pg_get_replica_identity_index(id) IS NULL END;
    END IF;

    RETURN CASE WHEN lasting THEN '{}'::oid[] END;
END
$$;

CREATE FUNCTION tailrace.before_rewrite() RETURNS oid[] LANGUAGE sql
RETURN (
    SELECT ARRAY[id] FROM pg_event_trigger_table_rewrite_oid() AS id
    WHERE NOT EXISTS (SELECT FROM pg_class WHERE oid = id AND relpersistence = 't')
);

CREATE FUNCTION tailrace.follow_ddl() RETURNS event_trigger LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp
SET jit = off
AS $$
DECLARE
    rewritten oid[];
BEGIN
    IF current_setting('session_replication_role') = 'replica' AND current_setting('tailrace.quiet', true) = 'on' THEN
        RETURN;
    END IF;
    BEGIN
        IF TG_EVENT = 'ddl_command_end' THEN
            rewritten := tailrace.after_command(TG_TAG);
        ELSIF TG_EVENT = 'sql_drop' THEN
            rewritten := tailrace.after_drop();
        ELSE
            rewritten := tailrace.before_rewrite();
        END IF;
    EXCEPTION WHEN OTHERS THEN
        RAISE WARNING 'Tailrace cannot examine this command: %', SQLERRM;
        rewritten := '{}';
    END;
    IF rewritten IS NOT NULL THEN
        PERFORM pg_logical_emit_message(
            true, 'tailrace', format('{"v":1,"rewritten":[%s]}', array_to_string(rewritten, ',')));
    END IF;
END
$$;

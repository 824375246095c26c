-- A table whose identity we made FULL has a record: an empty function, whose comment holds the identity that
-- its owner chose. A row in a logged table would stop the user's own subscriptions, and one object for all
-- tables would make unrelated DDL queue on its lock.
--
-- The schema's OID is in the name so that a record restored from a dump, where tables have other OIDs,
-- matches nothing.
CREATE FUNCTION tailrace.record_name(table_id oid) RETURNS text LANGUAGE sql STABLE
RETURN format('tailrace.identity_%s_%s()', table_id, to_regnamespace('tailrace')::oid);

-- Whether the stream lacks a column's values, so that nodes compute them.
CREATE FUNCTION tailrace.is_computed(generated "char") RETURNS boolean LANGUAGE sql STABLE
RETURN generated <> '' AND current_setting('server_version_num')::int < 180000;

-- With FULL, a column that is not published makes UPDATE and DELETE fail: one outside a list in the user's own
-- publication or, from 18 on, a generated one. JSON gives null for what an older version's catalog lacks.
CREATE FUNCTION tailrace.rules_out_full(table_id oid) RETURNS boolean LANGUAGE sql STABLE
RETURN EXISTS (
    SELECT FROM pg_publication_rel listed JOIN pg_publication p ON p.oid = listed.prpubid
    WHERE to_jsonb(listed) ->> 'prattrs' IS NOT NULL AND (p.pubupdate OR p.pubdelete)
      AND (listed.prrelid = table_id
           OR p.pubviaroot AND listed.prrelid IN (SELECT pg_partition_ancestors(table_id)))
) OR EXISTS (
    SELECT FROM pg_attribute
    WHERE attrelid = table_id AND (attgenerated = 'v' OR attgenerated = 's' AND EXISTS (
        SELECT FROM pg_publication p WHERE to_jsonb(p) ->> 'pubgencols' = 'n' AND (pubupdate OR pubdelete)))
);

CREATE VIEW tailrace.identities AS
SELECT c.oid AS table_id,
       c.relreplident = 'f' AS is_full,
       record.id IS NOT NULL AS recorded,
       choice.identity AS chosen,
       key.indexrelid AS chosen_index,
       verdict.needs_full,
       CASE WHEN verdict.needs_full THEN c.relreplident = 'f' ELSE record.id IS NULL END AS settled,
       CASE WHEN verdict.needs_full THEN c.relreplident <> 'f' AND key.indexrelid IS NULL
            WHEN c.relreplident = 'f' AND choice.identity <> 'f' THEN tailrace.rules_out_full(c.oid)
            ELSE false END AS refuses_writes
FROM pg_class c
CROSS JOIN LATERAL (SELECT to_regprocedure(tailrace.record_name(c.oid))::oid AS id OFFSET 0) record
CROSS JOIN LATERAL (
    -- Anything but FULL is a newer choice than the record's.
    SELECT CASE WHEN c.relreplident = 'f' THEN obj_description(record.id, 'pg_proc')::jsonb END AS saved OFFSET 0
) note
CROSS JOIN LATERAL (SELECT coalesce(note.saved ->> 'identity', c.relreplident::text) AS identity) choice
LEFT JOIN LATERAL (
    -- The index that the chosen identity stands on. A rename keeps its OID, and a rebuild its name.
    SELECT i.*
    FROM pg_index i JOIN pg_class named ON named.oid = i.indexrelid
    WHERE i.indrelid = c.oid AND i.indimmediate AND i.indisvalid AND i.indexprs IS NULL AND i.indpred IS NULL
      AND CASE choice.identity
              WHEN 'd' THEN i.indisprimary
              WHEN 'i' THEN i.indisreplident OR i.indexrelid = (note.saved ->> 'index')::oid
                            OR named.relname = note.saved ->> 'index_name'
          END
    ORDER BY i.indexrelid = (note.saved ->> 'index')::oid DESC
    LIMIT 1
) key ON true
CROSS JOIN LATERAL (
    SELECT CASE
        WHEN NOT pg_relation_is_publishable(c.oid) OR choice.identity = 'f' THEN false
        WHEN key.indexrelid IS NULL THEN true
        WHEN key.indisprimary AND NOT EXISTS (
            SELECT FROM pg_attribute
            WHERE attrelid = c.oid AND tailrace.is_computed(attgenerated)
              AND attnum = ANY ((key.indkey::int2[])[0 : key.indnkeyatts - 1])
        ) THEN false
        -- The user's own subscription finds its rows by this index.
        WHEN NOT key.indisprimary AND EXISTS (SELECT FROM pg_subscription_rel WHERE srrelid = c.oid) THEN false
        ELSE NOT tailrace.rules_out_full(c.oid)
    END AS needs_full OFFSET 0
) verdict
WHERE c.relkind = 'r' AND c.relpersistence <> 't';

-- All our DDL on the user's behalf runs here. As `replica` it fires none of the user's ordinary event
-- triggers; ours see both settings, the first of which no ordinary role can set, and do nothing. A lock is
-- waited for only briefly.
CREATE FUNCTION tailrace.run_quietly(statement text) RETURNS void LANGUAGE plpgsql
SET session_replication_role = replica
SET lock_timeout = '200ms'
AS $$
BEGIN
    -- Only a superuser could put this in a clause.
    PERFORM set_config('tailrace.quiet', 'on', true);
    EXECUTE statement;
    PERFORM set_config('tailrace.quiet', 'off', true);
END
$$;

CREATE FUNCTION tailrace.forget_identity(target oid) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF to_regprocedure(tailrace.record_name(target)) IS NOT NULL THEN
        PERFORM tailrace.run_quietly('DROP FUNCTION ' || tailrace.record_name(target));
    END IF;
END
$$;

CREATE FUNCTION tailrace.record_identity(target oid, chosen text, chosen_index oid) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    entry pg_catalog.text := tailrace.record_name(target);
    saved pg_catalog.jsonb := jsonb_build_object('identity', chosen);
    adopter pg_catalog.name;
BEGIN
    IF chosen = 'i' THEN
        saved := saved || jsonb_build_object(
            'index', chosen_index, 'index_name', (SELECT relname FROM pg_class WHERE oid = chosen_index));
    END IF;
    PERFORM tailrace.forget_identity(target);
    PERFORM tailrace.run_quietly(format(
        'CREATE FUNCTION %s RETURNS void LANGUAGE sql AS %L; COMMENT ON FUNCTION %1$s IS %3$L', entry, '', saved));

    -- Whatever is made during an extension's script joins the extension.
    SELECT extname INTO adopter
    FROM pg_depend JOIN pg_extension e ON e.oid = refobjid
    WHERE classid = 'pg_proc'::regclass AND objid = to_regprocedure(entry) AND deptype = 'e';
    IF FOUND THEN
        PERFORM tailrace.run_quietly(format('ALTER EXTENSION %I DROP FUNCTION %s', adopter, entry));
    END IF;
END
$$;

CREATE FUNCTION tailrace.set_identity(target oid, clause text) RETURNS void LANGUAGE sql
RETURN tailrace.run_quietly(format('ALTER TABLE ONLY %s REPLICA IDENTITY %s', target::regclass, clause));

-- USING INDEX evaluates an index's expressions before it refuses the index, and the table's owner can give another
-- index that name at any moment. So this runs as that owner, through a function that no one else ever sees.
CREATE FUNCTION tailrace.use_index(target oid, chosen oid) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    owner pg_catalog.regrole := (SELECT relowner FROM pg_class WHERE oid = target ORDER BY age(xmin) LIMIT 1);
    errand pg_catalog.text := format('tailrace.use_index_%s()', target);
    handover pg_catalog.text := format('ALTER FUNCTION %s OWNER TO %s', errand, owner);
    statement pg_catalog.text := format('ALTER TABLE ONLY %s REPLICA IDENTITY USING INDEX %I', target::regclass,
                                        (SELECT relname FROM pg_class WHERE oid = chosen ORDER BY age(xmin) LIMIT 1));
BEGIN
    IF NOT (has_schema_privilege(owner, 'tailrace', 'CREATE')
            OR (SELECT rolsuper FROM pg_roles WHERE rolname = current_user)) THEN
        handover := format('GRANT CREATE ON SCHEMA tailrace TO %1$s; %2$s; REVOKE CREATE ON SCHEMA tailrace FROM %1$s',
                           owner, handover);
    END IF;
    PERFORM tailrace.run_quietly(format(
        'CREATE FUNCTION %1$s RETURNS void LANGUAGE sql SECURITY DEFINER AS %2$L; %3$s; SELECT %1$s; DROP FUNCTION %1$s',
        errand, statement, handover));
END
$$;

-- Gives a table FULL if it needs that and we are following, and otherwise what its owner chose.
CREATE FUNCTION tailrace.settle_identity(target oid, following boolean) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    state pg_catalog.record;
BEGIN
    IF pg_relation_is_publishable(target) IS NULL THEN
        RETURN; -- It has been dropped.
    END IF;
    PERFORM tailrace.run_quietly(format('LOCK TABLE ONLY %s', target::regclass));
    -- Under REPEATABLE READ, a version from before another's DDL may be visible beside our own.
    SELECT * INTO state FROM tailrace.identities WHERE table_id = target ORDER BY settled LIMIT 1;

    IF following AND state.needs_full THEN
        IF NOT state.is_full THEN
            -- In this order, an attempt that has to wait leaves no dead record behind.
            PERFORM tailrace.set_identity(target, 'FULL');
            PERFORM tailrace.record_identity(target, state.chosen, state.chosen_index);
        END IF;
    ELSIF state.recorded THEN
        IF state.is_full AND state.chosen = 'i' AND state.chosen_index IS NOT NULL THEN
            BEGIN
                PERFORM tailrace.use_index(target, state.chosen_index);
            EXCEPTION WHEN wrong_object_type OR feature_not_supported OR insufficient_privilege THEN
                NULL; -- The owner can no longer make it the identity. FULL keeps the user's publications working.
            END;
        ELSIF state.is_full AND state.chosen <> 'f' THEN
            PERFORM tailrace.set_identity(target, CASE state.chosen WHEN 'd' THEN 'DEFAULT' ELSE 'NOTHING' END);
        END IF;
        PERFORM tailrace.forget_identity(target);
    END IF;
END
$$;

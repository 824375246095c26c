-- Which replica identity a table needs while it is published, and how it gets that and its own back.

-- Whether the stream lacks a column's values, so that nodes compute them.
CREATE FUNCTION tailrace.is_computed(generated "char") RETURNS boolean LANGUAGE sql STABLE
RETURN generated <> '' AND current_setting('server_version_num')::int < 180000;

-- With FULL, a column that is not published makes UPDATE and DELETE fail: one outside a list in the user's own
-- publication or, from 18 on, a generated one. Without a key, a table in such a publication refuses them anyway.
-- JSON gives null for what an older version's catalog lacks.
CREATE FUNCTION tailrace.rules_out_full(table_id oid) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN EXISTS (
        SELECT FROM pg_publication_rel listed JOIN pg_publication p ON p.oid = listed.prpubid
        WHERE to_jsonb(listed) ->> 'prattrs' IS NOT NULL AND (p.pubupdate OR p.pubdelete) AND pubname <> 'tailrace'
          AND listed.prrelid = ANY (ARRAY(SELECT pg_partition_ancestors(table_id)::oid) || table_id)
          AND (listed.prrelid = table_id OR p.pubviaroot)
    ) OR EXISTS (
        SELECT FROM pg_attribute
        WHERE attrelid = table_id AND (attgenerated = 'v' OR attgenerated = 's' AND EXISTS (
            SELECT FROM pg_publication p WHERE to_jsonb(p) ->> 'pubgencols' = 'n' AND (pubupdate OR pubdelete))));
END
$$;

-- `tailrace_next` and a publication of all tables exist only until a conversion ends.
CREATE VIEW tailrace.identities AS
SELECT c.oid AS table_id,
       listing.is_listed,
       c.relreplident = 'f' AS is_full,
       record.identity <> 'f' IS TRUE AS recorded,
       choice.identity AS chosen,
       key.indexrelid AS chosen_index,
       need.identity <> 'none' AS is_publishable,
       need.identity = 'full' AS needs_full,
       CASE WHEN need.identity = 'full' THEN c.relreplident = 'f' OR NOT listing.is_listed
            ELSE record.identity <> 'f' IS NOT TRUE AND (need.identity = 'own' OR NOT listing.is_listed) END AS settled,
       CASE WHEN c.relreplident <> 'f' THEN listing.is_listed AND key.indexrelid IS NULL
            WHEN record.identity <> 'f' OR need.identity = 'none' THEN tailrace.rules_out_full(c.oid)
            ELSE false END AS refuses_writes
FROM pg_class c
CROSS JOIN LATERAL (
    SELECT EXISTS (
        SELECT FROM pg_publication p WHERE pubname IN ('tailrace', 'tailrace_next') AND CASE
            WHEN puballtables THEN pg_relation_is_publishable(c.oid)
            ELSE EXISTS (SELECT FROM pg_publication_rel WHERE (prrelid, prpubid) = (c.oid, p.oid) OFFSET 0) END
    ) AS is_listed OFFSET 0
) listing
LEFT JOIN LATERAL (
    SELECT * FROM tailrace.choices WHERE table_id = c.oid AND home = tableoid ORDER BY made DESC LIMIT 1
) record ON true
CROSS JOIN LATERAL (
    -- Anything but FULL is a newer choice than the record's.
    SELECT CASE WHEN c.relreplident = 'f' THEN coalesce(record.identity, 'f') ELSE c.relreplident END::text AS identity
) choice
LEFT JOIN LATERAL (
    -- The index that the chosen identity stands on. A rename keeps its OID, and a rebuild its name.
    SELECT indexrelid, indisprimary, EXISTS (
               SELECT FROM pg_attribute
               WHERE attrelid = c.oid AND tailrace.is_computed(attgenerated)
                 AND attnum = ANY ((indkey::int2[])[0 : indnkeyatts - 1])) AS is_computed
    FROM pg_index
    WHERE indrelid = c.oid AND indimmediate AND indisvalid AND indexprs IS NULL AND indpred IS NULL
      AND CASE choice.identity
              WHEN 'd' THEN indisprimary
              WHEN 'i' THEN indisreplident OR c.relreplident = 'f' AND (indexrelid = record.index_id
                            OR (SELECT relname FROM pg_class WHERE oid = indexrelid LIMIT 1) = record.index_name)
          END
    ORDER BY indexrelid = record.index_id DESC
    LIMIT 1
) key ON true
CROSS JOIN LATERAL (
    SELECT CASE
        WHEN NOT pg_relation_is_publishable(c.oid) THEN 'none'
        WHEN NOT key.is_computed THEN 'own'
        WHEN EXISTS (SELECT FROM pg_attribute WHERE attrelid = c.oid AND attgenerated = 'v') THEN 'none'
        WHEN choice.identity = 'f' THEN 'own'
        -- The user's own subscription finds its rows by this index.
        WHEN NOT key.indisprimary AND EXISTS (SELECT FROM pg_subscription_rel WHERE srrelid = c.oid) THEN 'none'
        ELSE 'full'
    END AS identity OFFSET 0
) need
WHERE c.relkind = 'r' AND c.relpersistence <> 't';

-- All our DDL runs here. As `replica` it fires none of the user's ordinary event triggers; ours see both settings,
-- the first of which no ordinary role can set, and do nothing.
--
-- A trigger that fires all the same may not find its own tables. See `NAME_ERRORS` in mod.rs.
CREATE FUNCTION tailrace.run_quietly(statement text) RETURNS void LANGUAGE plpgsql
SET session_replication_role = replica
AS $$
DECLARE
    is_muting boolean := true;
    mute pg_catalog.text;
    unmute pg_catalog.text;
BEGIN
    -- Only a superuser could put this in a clause.
    PERFORM set_config('tailrace.quiet', 'on', true);
    BEGIN
        EXECUTE statement;
    EXCEPTION WHEN {name_errors} THEN
        {mute}
        EXECUTE statement;
        EXECUTE unmute;
    END;
    PERFORM set_config('tailrace.quiet', 'off', true);
END
$$;

CREATE FUNCTION tailrace.record_identity(target oid, chosen text, chosen_index oid) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO tailrace.choices VALUES (
        target, chosen::"char", chosen_index, (SELECT relname FROM pg_class WHERE oid = chosen_index LIMIT 1),
        'tailrace.choices'::regclass);
END
$$;

-- Brings back what a crash has emptied, drops what no longer counts, and saves the rest.
CREATE FUNCTION tailrace.save_choices() RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF NOT EXISTS ((TABLE tailrace.choices EXCEPT TABLE tailrace.saved_choices)
                   UNION ALL (TABLE tailrace.saved_choices EXCEPT TABLE tailrace.choices)
                   UNION ALL SELECT * FROM tailrace.choices WHERE pg_relation_filenode(table_id) IS NULL) THEN
        RETURN;
    END IF;
    INSERT INTO tailrace.choices TABLE tailrace.saved_choices EXCEPT TABLE tailrace.choices;
    DELETE FROM tailrace.choices c
    WHERE identity = 'f' OR home <> tableoid OR pg_relation_filenode(table_id) IS NULL
       OR EXISTS (SELECT FROM tailrace.choices WHERE table_id = c.table_id AND (made, ctid) > (c.made, c.ctid));
    PERFORM tailrace.run_quietly('REFRESH MATERIALIZED VIEW tailrace.saved_choices');
END
$$;

CREATE FUNCTION tailrace.is_chunk(target oid) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF NOT EXISTS (SELECT FROM pg_extension WHERE extname = 'timescaledb') THEN
        RETURN false;
    END IF;
    RETURN EXISTS (
        SELECT FROM pg_inherits JOIN pg_class c ON c.oid = inhparent JOIN pg_namespace n ON n.oid = relnamespace
        JOIN _timescaledb_catalog.hypertable ON (schema_name, table_name) = (nspname, relname) WHERE inhrelid = target);
END
$$;

-- It has no ONLY, which TimescaleDB refuses. PostgreSQL itself never passes an identity on to children. TimescaleDB
-- lets a chunk be altered only during a restore.
CREATE FUNCTION tailrace.set_identity(target oid, clause text) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    statement pg_catalog.text := format('ALTER TABLE %s REPLICA IDENTITY %s', target::regclass, clause);
BEGIN
    IF tailrace.is_chunk(target) THEN
        statement := format('SET LOCAL timescaledb.restoring = on; %s; SET LOCAL timescaledb.restoring = %L', statement,
                            coalesce(current_setting('timescaledb.restoring', true), 'off'));
    END IF;
    PERFORM tailrace.run_quietly(statement);
END
$$;

-- USING INDEX evaluates an index's expressions before it refuses the index, and the table's owner can give another
-- index that name at any moment. So this runs as that owner, through a function that no one else ever sees.
CREATE FUNCTION tailrace.use_index(target oid, chosen oid) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    owner pg_catalog.regrole := (SELECT relowner FROM pg_class WHERE oid = target ORDER BY age(xmin) LIMIT 1);
    errand pg_catalog.text := format('tailrace.use_index_%s()', target);
    handover pg_catalog.text := format('ALTER FUNCTION %s OWNER TO %s', errand, owner);
    statement pg_catalog.text := format('ALTER TABLE %s REPLICA IDENTITY USING INDEX %I', target::regclass,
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

-- Gives a table FULL if it needs that and we are following it, and otherwise what its owner chose. One that cannot
-- be published leaves the publication first.
CREATE FUNCTION tailrace.settle_identity(target oid, following boolean) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    state pg_catalog.record;
BEGIN
    IF pg_relation_is_publishable(target) IS NULL THEN
        RETURN; -- It has been dropped.
    END IF;
    EXECUTE format('LOCK TABLE ONLY %s', target::regclass);
    -- Under REPEATABLE READ, a version from before another's DDL may be visible beside our own.
    SELECT * INTO state FROM tailrace.identities WHERE table_id = target ORDER BY settled LIMIT 1;
    IF state.is_listed AND NOT (following AND state.is_publishable) THEN
        PERFORM tailrace.unlist(ARRAY[target]);
    END IF;

    IF following AND state.needs_full THEN
        IF NOT state.is_full THEN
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
        ELSIF state.is_full THEN
            PERFORM tailrace.set_identity(target, CASE state.chosen WHEN 'd' THEN 'DEFAULT' ELSE 'NOTHING' END);
        END IF;
        PERFORM tailrace.record_identity(target, 'f', NULL);
    END IF;
END
$$;

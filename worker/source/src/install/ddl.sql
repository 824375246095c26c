-- What happens after a command: published tables keep an identity, and replicas get a DDL message.
--
-- This runs for each statement of a migration, so a query is made only where a cheaper test calls for it.

-- Whether all that a command wrote can be found from the relation that it reports. A name that begins with an
-- underscore may have pushed another type's array type aside.
CREATE FUNCTION tailrace.stays_within(tag text, kind text, identity text) RETURNS boolean LANGUAGE sql IMMUTABLE
RETURN (strpos(identity, '._') = 0 AND strpos(identity, '."_') = 0 AND CASE
    WHEN kind IN ('table', 'table column') THEN true
    WHEN kind = 'index' THEN tag IN ('CREATE INDEX', 'COMMENT')
    WHEN kind = 'sequence' THEN tag IN ('CREATE SEQUENCE', 'ALTER SEQUENCE')
END) IS TRUE;

-- The part of a DDL message that spares replicas a search of the whole catalog, if the statement is of a common kind.
CREATE FUNCTION tailrace.scope(tag text, relations bigint[]) RETURNS jsonb LANGUAGE sql STABLE
RETURN jsonb_build_object('scope', CASE WHEN tag IN (
    'CREATE TABLE', 'CREATE TABLE AS', 'SELECT INTO', 'ALTER TABLE', 'DROP TABLE', 'CREATE INDEX', 'DROP INDEX',
    'CREATE SEQUENCE', 'ALTER SEQUENCE', 'DROP SEQUENCE', 'COMMENT') THEN relations END);

-- REPLICA IDENTITY FULL on a table that we made FULL changes nothing, but makes that its owner's choice.
CREATE FUNCTION tailrace.note_chosen_full(relations oid[], said text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM tailrace.record_identity(c.oid, 'f', NULL)
    FROM pg_class c, LATERAL (SELECT nspname FROM pg_namespace WHERE oid = relnamespace LIMIT 1) n
    WHERE c.oid = ANY (relations) AND relreplident = 'f'
      AND strpos(chr(1) || said, format('%sf%I%1$s', chr(1), relname))
        + strpos(chr(1) || said, format('%sf%I.%I%1$s', chr(1), nspname, relname)) > 0;
END
$$;

-- Parents come first, which is the order in which PostgreSQL locks them.
CREATE FUNCTION tailrace.with_descendants(relations oid[]) RETURNS oid[] LANGUAGE plpgsql AS $$
BEGIN
    RETURN ARRAY(
        WITH RECURSIVE family (id) AS (
            SELECT unnest(relations) UNION SELECT inhrelid FROM pg_inherits JOIN family ON inhparent = id
        )
        SELECT id FROM family);
END
$$;

-- A new child without a key gets FULL at once. A replica might wait long for the lock, while the parent's readers come
-- and go, and until then nodes could not read the parent.
CREATE FUNCTION tailrace.settle_families(tag text, relations oid[]) RETURNS oid[] LANGUAGE plpgsql AS $$
DECLARE
    families pg_catalog.oid[] := tailrace.with_descendants(relations);
BEGIN
    -- Two transactions that read and write our records would conflict.
    IF tag = 'CREATE TABLE' AND current_setting('transaction_isolation') = 'serializable' THEN
        RETURN families;
    END IF;
    PERFORM tailrace.settle_identities(families, ARRAY(
        SELECT inhrelid FROM pg_inherits
        WHERE inhrelid = ANY (relations) AND tag = 'CREATE TABLE' AND NOT tailrace.is_excluded(inhparent)));
    RETURN families;
END
$$;

-- The session's counts of new columns, and of writes to relations, indexes and inheritance. They take no query, and while
-- they stand still a command has changed none of those. NULL if the server does not count.
CREATE FUNCTION tailrace.catalog_writes() RETURNS text LANGUAGE sql
RETURN CASE WHEN current_setting('track_counts') = 'on' THEN pg_stat_get_xact_tuples_inserted(1249)::text || ' ' || (
    pg_stat_get_xact_tuples_updated(1259) + pg_stat_get_xact_tuples_updated(2610)
    + pg_stat_get_xact_tuples_inserted(2611) + pg_stat_get_xact_tuples_deleted(2611))::text END;

CREATE FUNCTION tailrace.has_new_columns(earlier_writes text, writes text) RETURNS boolean LANGUAGE sql IMMUTABLE
RETURN (split_part(writes, ' ', 1) = nullif(split_part(earlier_writes, ' ', 1), '')) IS NOT TRUE;

CREATE FUNCTION tailrace.says_more_than_scope(message jsonb) RETURNS boolean LANGUAGE sql IMMUTABLE
RETURN NOT '{"names": [], "rewritten": [], "shapes": [], "types": []}' @> (message - 'scope');

CREATE FUNCTION tailrace.has_identity_index() RETURNS boolean LANGUAGE sql STABLE
RETURN tailrace.has_old_snapshot() OR EXISTS (SELECT FROM pg_class WHERE relreplident = 'i');

-- The next two each return their part of a DDL message, or NULL if the event touched only temporary objects.

-- Unless it `may_fail`, it only reads the catalog, and returns false if that is not enough.
CREATE FUNCTION tailrace.after_command(tag text, has_new_columns boolean, may_fail boolean) RETURNS jsonb
LANGUAGE plpgsql AS $$
DECLARE
    command pg_catalog.record;
    facts pg_catalog.record;
    is_old boolean := tailrace.has_old_snapshot();
    message pg_catalog.jsonb := '{}';
    said pg_catalog.text := CASE WHEN tag = 'ALTER TABLE' THEN coalesce(current_setting('tailrace.script_says', true), '') END;
    relations pg_catalog.oid[];
    families pg_catalog.oid[];
    altered pg_catalog.oid[];
    types pg_catalog.oid[];
    composites pg_catalog.oid[];
    enums pg_catalog.oid[];
    scope bigint[];
    is_within boolean := true;
    names pg_catalog.jsonb := '[]';
    -- Whether the command may have reached other relations than it reports, changed an identity, or changed a row's form.
    has_relatives boolean := false;
    may_unsettle boolean := false;
    may_reshape boolean := false;
    has_full boolean := false;
BEGIN
    FOR command IN SELECT * FROM pg_event_trigger_ddl_commands() LOOP
        -- A lasting table can have a column of a temporary type.
        CONTINUE WHEN command.schema_name = 'pg_temp' AND command.command_tag <> 'ALTER TYPE';
        scope := scope || command.objid::bigint;
        is_within := is_within AND tailrace.stays_within(command.command_tag, command.object_type, command.object_identity);
        IF command.classid <> 'pg_class'::regclass OR command.object_type IS NULL THEN
            IF command.object_type = 'type' AND command.command_tag IN ('CREATE TYPE', 'ALTER TYPE') THEN
                types := types || command.objid;
            END IF;
            CONTINUE;
        END IF;
        IF command.command_tag LIKE 'ALTER %' OR command.command_tag = 'CREATE VIEW' THEN
            altered := altered || command.objid;
        END IF;
        IF command.object_type = 'index' AND tag <> 'CREATE TABLE' THEN
            -- By the time that the catalog is read, the index may have been rebuilt.
            scope := scope || ARRAY(SELECT indrelid::bigint FROM pg_index WHERE indexrelid = command.objid);
        END IF;
        IF command.object_type NOT IN ('table', 'table column', 'materialized view') THEN
            may_reshape := may_reshape OR command.object_type NOT IN ('index', 'sequence');
            CONTINUE;
        END IF;
        CONTINUE WHEN command.command_tag = 'COMMENT' OR command.objid = ANY (relations);
        relations := relations || command.objid;

        IF is_old THEN
            SELECT relname, relhassubclass OR relkind = 'p' AS is_parent, relreplident, age(xmin) <= 0 AS is_written
            INTO facts FROM pg_class WHERE oid = command.objid ORDER BY age(xmin) LIMIT 1;
        ELSE
            SELECT relname, relhassubclass OR relkind = 'p' AS is_parent, relreplident, age(xmin) <= 0 AS is_written
            INTO facts FROM pg_class WHERE oid = command.objid;
        END IF;
        has_relatives := has_relatives OR is_old OR facts.is_parent;
        -- A new column is counted in the table's own row, and a dropped one has an event of its own.
        may_reshape := may_reshape OR facts.is_written AND has_new_columns AND tag <> 'CREATE TABLE';
        IF facts.is_written AND (said IS NULL OR starts_with(said, 'n')) THEN
            names := names || jsonb_build_array(jsonb_build_array(command.objid::bigint, command.schema_name, facts.relname));
        END IF;
        IF facts.relreplident <> 'd' THEN
            may_unsettle := true;
            has_full := has_full OR facts.relreplident = 'f';
        ELSIF facts.is_written AND NOT may_unsettle THEN
            may_unsettle := pg_get_replica_identity_index(command.objid) IS NULL;
        END IF;
    END LOOP;
    -- DROP OWNED revokes privileges without reporting it.
    IF scope IS NULL AND tag <> 'DROP OWNED' THEN
        RETURN NULL;
    END IF;

    -- A table that is not published, as all are during a restore, needs no identity. Nor does the stream need its shape,
    -- which would cost a subtransaction.
    IF (may_unsettle OR may_reshape AND NOT may_fail) AND is_within AND NOT (has_relatives OR has_full) THEN
        IF tag = 'CREATE TABLE' THEN
            PERFORM FROM pg_inherits WHERE inhrelid = ANY (relations)
            UNION ALL SELECT FROM pg_publication WHERE pubname = 'tailrace' AND puballtables;
        ELSE
            PERFORM FROM unnest(relations) id
            WHERE EXISTS (SELECT FROM pg_publication_rel WHERE prrelid = id OFFSET 0)
               OR may_reshape AND NOT may_fail AND tailrace.row_form(id) IS NOT NULL
            UNION ALL SELECT FROM pg_publication WHERE pubname = 'tailrace' AND puballtables;
        END IF;
        IF NOT FOUND THEN
            may_unsettle := false;
            may_reshape := may_reshape AND may_fail;
        END IF;
    END IF;
    IF may_unsettle OR has_relatives OR tag LIKE '% SUBSCRIPTION' THEN
        IF NOT may_fail THEN
            RETURN 'false';
        END IF;
        IF strpos(chr(1) || said, chr(1) || 'f') > 0 THEN
            PERFORM tailrace.note_chosen_full(relations, said);
        END IF;
        IF tag LIKE '% SUBSCRIPTION' THEN
            PERFORM tailrace.settle_identities(ARRAY(SELECT oid FROM pg_class WHERE relreplident = 'f'));
        ELSIF has_relatives THEN
            -- By the time that the catalog is read, a partition may have been detached again.
            scope := scope || ARRAY(
                SELECT inhrelid::bigint FROM pg_inherits WHERE inhparent = ANY (relations) AND age(xmin) <= 0);
            families := tailrace.settle_families(tag, relations);
            IF is_old THEN
                -- A child that the command has not written is not locked, and a look at its identity might wait.
                PERFORM tailrace.keep_writable(
                    relations || ARRAY(SELECT attrelid FROM pg_attribute
                                       WHERE attrelid = ANY (families) AND attgenerated = 'v' AND age(xmin) <= 0),
                    strpos(chr(1) || said, chr(1) || 'i') > 0 IS TRUE);
            END IF;
        ELSE
            PERFORM tailrace.settle_families(tag, relations);
        END IF;
    END IF;

    IF altered IS NOT NULL AND (has_relatives AND has_new_columns OR may_reshape) OR types IS NOT NULL THEN
        IF altered IS NOT NULL AND (has_relatives OR relations IS DISTINCT FROM altered) THEN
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
        message := tailrace.describe(altered, composites, enums);
    END IF;
    RETURN message || jsonb_build_object('names', names) || tailrace.scope(tag, CASE WHEN is_within THEN scope END);
END
$$;

CREATE FUNCTION tailrace.after_drop(tag text, is_one_of_many boolean) RETURNS jsonb LANGUAGE plpgsql AS $$
DECLARE
    gone pg_catalog.record;
    lasting boolean := false;
    lost_index boolean := false;
    owner pg_catalog.oid;
    maimed pg_catalog.oid[];
    narrowed pg_catalog.oid[];
    unlisted bigint[] := '{}';
    scope bigint[] := '{}';
    is_within boolean := true;
BEGIN
    FOR gone IN SELECT * FROM pg_event_trigger_dropped_objects() LOOP
        -- A cascade that reaches anything else may have gone on to an extension, and from there anywhere.
        is_within := is_within AND NOT gone.is_temporary AND gone.object_type IN (
            'table', 'table column', 'table constraint', 'default value', 'index', 'toast table', 'sequence', 'type',
            'trigger', 'policy', 'publication relation');
        CONTINUE WHEN gone.is_temporary;
        lasting := lasting OR gone.original OR gone.normal;
        IF gone.classid = 'pg_class'::regclass THEN
            scope := scope || gone.objid::bigint;
            lost_index := lost_index OR (gone.original OR gone.normal) AND gone.object_type = 'index';
            IF gone.objsubid > 0 AND gone.objid <> ALL (coalesce(narrowed, '{}')) THEN
                narrowed := narrowed || gone.objid;
            END IF;
        END IF;
        IF gone.object_type IN ('table column', 'table constraint') THEN
            owner := to_regclass(format('%I.%I', gone.address_names[1], gone.address_names[2]));
            -- A table that still has its key can be written.
            IF tailrace.is_streamed(owner) AND pg_get_replica_identity_index(owner) IS NULL THEN
                maimed := maimed || owner;
            END IF;
        ELSIF tag = 'ALTER PUBLICATION' AND gone.object_type = 'publication relation' AND gone.address_args = '{tailrace}' THEN
            unlisted := unlisted || to_regclass(format('%I.%I', gone.address_names[1], gone.address_names[2]))::oid::bigint;
        END IF;
    END LOOP;

    -- The event does not name an index's table, but the command has locked it. A long transaction has many locks, so it
    -- looks once whether any table has an index as its identity.
    IF lost_index AND is_one_of_many THEN
        lost_index := coalesce(nullif(current_setting('tailrace.has_identity_index', true), ''), set_config(
            'tailrace.has_identity_index', tailrace.has_identity_index()::text, true));
    END IF;
    IF lost_index THEN
        maimed := maimed || ARRAY(
            SELECT relation FROM (SELECT DISTINCT relation FROM pg_locks WHERE pid = pg_backend_pid()
                                    AND mode IN ('AccessExclusiveLock', 'ShareUpdateExclusiveLock') OFFSET 0) l
            WHERE CASE WHEN tailrace.is_streamed(relation) THEN pg_get_replica_identity_index(relation) IS NULL END);
    END IF;
    IF maimed <> '{}' THEN
        PERFORM tailrace.settle_identities(maimed);
        IF tailrace.has_old_snapshot() THEN
            PERFORM tailrace.keep_writable(maimed, true);
        END IF;
    END IF;
    IF lasting OR narrowed IS NOT NULL THEN
        RETURN CASE WHEN narrowed IS NULL THEN '{}' ELSE tailrace.describe(narrowed, NULL, NULL) END
               || jsonb_build_object('rewritten', unlisted)
               || tailrace.scope(tag, CASE WHEN is_within THEN scope END);
    END IF;
    RETURN NULL;
END
$$;

-- The plans are made once in a session, perhaps while the catalogs are small, and must not scan them later.
CREATE FUNCTION tailrace.follow_ddl() RETURNS event_trigger LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp
SET jit = off
SET max_parallel_workers_per_gather = 0
SET enable_seqscan = off
SET enable_hashjoin = off
SET enable_mergejoin = off
SET enable_indexscan = on
SET plan_cache_mode = force_generic_plan
AS $$
DECLARE
    -- After so many DDL messages, a transaction has replicas search the whole catalog. That spares it all that say no more.
    most pg_catalog.text := repeat('.', 32);
    sent pg_catalog.text := coalesce(current_setting('tailrace.messages', true), '');
    rewritten bigint[];
    message pg_catalog.jsonb;
    counted pg_catalog.text;
    written pg_catalog.text;
    cause pg_catalog.text;
BEGIN
    IF current_setting('session_replication_role') = 'replica' AND current_setting('tailrace.quiet', true) = 'on' THEN
        RETURN;
    END IF;
    IF TG_EVENT = 'ddl_command_end' THEN
        -- A command within the user's own trigger ends before the one that fired it, and must not hide what that wrote.
        IF TG_TAG IN ('ALTER TABLE', 'CREATE TABLE', 'CREATE INDEX') THEN
            counted := current_setting('tailrace.written', true);
            written := set_config('tailrace.written', tailrace.catalog_writes(), true);
        END IF;
        IF sent = most THEN
            IF TG_TAG IN ('ALTER FUNCTION', 'ALTER SEQUENCE', 'COMMENT', 'CREATE FUNCTION', 'CREATE INDEX', 'CREATE POLICY',
                          'CREATE SEQUENCE', 'CREATE TRIGGER', 'GRANT', 'REVOKE')
               OR TG_TAG = 'ALTER TABLE' AND written = counted AND written <> ''
                  AND current_setting('tailrace.script_says', true) IN ('', 'n' || chr(1)) THEN
                RETURN;
            END IF;
            -- An exception handler takes a subtransaction, whose end costs as much as the transaction has made relations.
            -- These commands can do without: our objects have worked and are locked, and no name needs converting.
            IF TG_TAG IN ('ALTER TABLE', 'CREATE TABLE') AND getdatabaseencoding() = 'UTF8' THEN
                -- A statement with over 15 locks ends by searching all of the transaction's. The loop's portal takes ours.
                FOR message IN SELECT tailrace.after_command(TG_TAG, tailrace.has_new_columns(counted, written), false) LOOP
                    EXIT WHEN message = 'false';
                    IF tailrace.says_more_than_scope(message) THEN
                        PERFORM tailrace.send(message - 'scope');
                    END IF;
                    RETURN;
                END LOOP;
            END IF;
        END IF;
    END IF;
    BEGIN
        IF TG_EVENT = 'ddl_command_end' THEN
            IF TG_TAG IN ('CREATE MATERIALIZED VIEW', 'REFRESH MATERIALIZED VIEW') THEN
                rewritten := ARRAY(SELECT objid FROM pg_event_trigger_ddl_commands() WHERE command_tag = TG_TAG);
            END IF;
            message := tailrace.after_command(TG_TAG, tailrace.has_new_columns(counted, written), true);
        ELSIF TG_EVENT = 'sql_drop' THEN
            message := tailrace.after_drop(TG_TAG, sent = most);
        ELSE
            rewritten := ARRAY[pg_event_trigger_table_rewrite_oid()];
            IF NOT EXISTS (SELECT FROM pg_class WHERE oid = rewritten[1]::oid AND relpersistence = 't') THEN
                message := tailrace.scope(TG_TAG, rewritten);
            END IF;
        END IF;
    EXCEPTION WHEN SQLSTATE 'TR001' THEN
        GET STACKED DIAGNOSTICS cause = PG_EXCEPTION_DETAIL;
        RAISE '%', SQLERRM USING ERRCODE = cause,
            DETAIL = 'The table would refuse UPDATE and DELETE, so the command is undone.',
            HINT = 'If it met a lock, run it again once the transactions that use the table, or grant privileges on it, have ended.';
    WHEN OTHERS THEN
        RAISE WARNING 'Tailrace cannot examine this command: %', SQLERRM;
        message := '{"lost_track": true}';
    END;
    IF rewritten IS NOT NULL THEN
        message := message || jsonb_build_object('rewritten', rewritten);
    END IF;
    IF message IS NULL THEN
        RETURN;
    ELSIF sent <> most THEN
        -- The count is undone with the user's subtransaction, as the DDL message is.
        IF tailrace.announce(message - CASE WHEN sent || '.' = most THEN 'scope' ELSE '' END) THEN
            sent := set_config('tailrace.messages', sent || '.', true);
        END IF;
    ELSIF tailrace.says_more_than_scope(message) THEN
        PERFORM tailrace.announce(message - 'scope');
    END IF;
END
$$;

-- What a DDL message says, and how it is sent.
--
-- Under REPEATABLE READ these queries see the catalog as the transaction's snapshot had it, with the
-- transaction's own rows. So they rely only on rows that are no older than the transaction, `age(xmin) <= 0`,
-- and where a row has two visible versions they take the newer.

CREATE FUNCTION tailrace.has_old_snapshot() RETURNS boolean LANGUAGE sql STABLE
RETURN current_setting('transaction_isolation') IN ('repeatable read', 'serializable');

-- These two functions read the catalog as it is now, whatever the snapshot.
CREATE FUNCTION tailrace.is_streamed(relation oid) RETURNS boolean LANGUAGE sql STABLE
RETURN pg_relation_is_publishable(relation) AND pg_relation_filenode(relation) IS NOT NULL;

-- The value that a column has in older rows, under the settings that Tailrace's own sessions have.
CREATE FUNCTION tailrace.missing_value(relation oid, number smallint, version tid) RETURNS json LANGUAGE plpgsql
SET client_encoding = 'UTF8'
SET DateStyle = 'ISO, MDY'
SET IntervalStyle = iso_8601
SET TimeZone = 'UTC'
SET extra_float_digits = 3
SET bytea_output = hex
SET lc_monetary = 'C'
SET quote_all_identifiers = off
AS $$
DECLARE
    sent pg_catalog.text;
    printed pg_catalog.text;
BEGIN
    -- The clause above has this undone at the end.
    PERFORM set_config('client_encoding', getdatabaseencoding(), true);
    SELECT encode(textsend(array_to_string(attmissingval, '')), 'hex') INTO STRICT printed
    FROM pg_attribute WHERE attrelid = relation AND attnum = number AND ctid = version;
    BEGIN
        -- The array's header and the length of its one element take 24 bytes.
        SELECT encode(substr(array_send(attmissingval), 25), 'hex') INTO STRICT sent
        FROM pg_attribute WHERE attrelid = relation AND attnum = number AND ctid = version;
    EXCEPTION WHEN undefined_function THEN
        NULL; -- The type has no binary form.
    END;
    RETURN json_build_object('sent', sent, 'printed', printed);
END
$$;

CREATE FUNCTION tailrace.shape(relation oid) RETURNS json LANGUAGE plpgsql AS $$
DECLARE
    a pg_catalog.record;
    t pg_catalog.record;
    base pg_catalog.oid;
    columns pg_catalog.json[] := '{}';
    dropped smallint[] := '{}';
BEGIN
    FOR a IN
        SELECT DISTINCT ON (attnum) ctid, attnum, attname, atttypid, attnotnull, attgenerated, attisdropped,
               atthasmissing
        FROM pg_attribute WHERE attrelid = relation AND attnum > 0 AND attgenerated <> 'v' AND age(xmin) <= 0
        ORDER BY attnum, age(xmin)
    LOOP
        IF a.attisdropped THEN
            dropped := dropped || a.attnum;
            CONTINUE;
        END IF;
        base := a.atttypid;
        LOOP
            SELECT typbasetype, typtype, typsend INTO t FROM pg_type WHERE oid = base;
            IF NOT FOUND THEN
                RAISE 'the type % is newer than the snapshot of this transaction', base::regtype;
            END IF;
            EXIT WHEN t.typbasetype = 0;
            base := t.typbasetype;
        END LOOP;
        columns := columns || json_build_object(
            'number', a.attnum, 'name', a.attname, 'type_oid', a.atttypid::bigint, 'base_type', base::bigint,
            'is_enum', t.typtype = 'e', 'sends', t.typsend::oid <> 0, 'nullable', NOT a.attnotnull,
            'generated', tailrace.is_computed(a.attgenerated),
            'missing', CASE WHEN a.atthasmissing THEN tailrace.missing_value(relation, a.attnum, a.ctid) END);
    END LOOP;
    RETURN json_build_object('table', relation::bigint, 'columns', columns, 'dropped', dropped);
END
$$;

CREATE FUNCTION tailrace.enum_form(enum oid) RETURNS json LANGUAGE plpgsql AS $$
BEGIN
    RETURN (
        SELECT json_build_array(enum::bigint, json_build_object('Enum', coalesce(
            json_agg(json_build_array(oid::bigint, enumlabel) ORDER BY enumsortorder), '[]')))
        FROM (SELECT DISTINCT ON (oid) * FROM pg_enum WHERE enumtypid = enum ORDER BY oid, age(xmin)) label
    );
END
$$;

-- NULL for the row type of a table or a view that nothing uses.
CREATE FUNCTION tailrace.row_form(relation oid) RETURNS json LANGUAGE plpgsql AS $$
DECLARE
    row_type pg_catalog.oid;
BEGIN
    SELECT reltype INTO row_type FROM pg_class
    WHERE oid = relation AND reltype <> 0 AND (relkind = 'c' OR tailrace.has_old_snapshot() OR EXISTS (
        SELECT FROM pg_depend
        WHERE refclassid = 'pg_type'::regclass
          AND refobjid = ANY (ARRAY[reltype, (SELECT typarray FROM pg_type WHERE oid = reltype LIMIT 1)])
          AND deptype = 'n' AND classid IN ('pg_class'::regclass, 'pg_type'::regclass)));
    IF NOT FOUND THEN
        RETURN NULL;
    END IF;
    RETURN (
        SELECT json_build_array(row_type::bigint, json_build_object('Composite', coalesce(
            json_agg(json_build_array(attnum, attname, atttypid::bigint) ORDER BY attnum), '[]')))
        FROM (SELECT DISTINCT ON (attnum) attnum, attname, atttypid, attisdropped FROM pg_attribute
              WHERE attrelid = relation AND attnum > 0 ORDER BY attnum, age(xmin)) field
        WHERE NOT attisdropped
    );
END
$$;

-- Those of these relations whose columns this transaction wrote, and so on down to their children and typed
-- tables. A new column reaches a child only through its parent.
CREATE FUNCTION tailrace.reshaped(relations oid[]) RETURNS oid[] LANGUAGE plpgsql AS $$
BEGIN
    -- An old snapshot does not show a new child, and may show an outdated row of the parent instead of our own.
    -- But the command has locked the child.
    IF tailrace.has_old_snapshot() THEN
        IF EXISTS (SELECT FROM pg_class WHERE oid = ANY (relations)
                                          AND (relhassubclass OR relkind = 'c' OR xmax <> '0')) THEN
            relations := relations || ARRAY(
                SELECT relation FROM pg_locks
                WHERE pid = pg_backend_pid() AND locktype = 'relation' AND mode = 'AccessExclusiveLock');
        END IF;
    END IF;
    RETURN ARRAY(
        WITH RECURSIVE family (id) AS (
            SELECT 0::oid
          UNION
            SELECT member FROM family, LATERAL (
                SELECT unnest(relations) WHERE id = 0
                UNION ALL SELECT inhrelid FROM pg_inherits WHERE inhparent = id
                UNION ALL SELECT objid FROM pg_depend
                WHERE refclassid = 'pg_type'::regclass AND classid = 'pg_class'::regclass AND objsubid = 0
                  AND deptype = 'n'
                  AND refobjid = (SELECT reltype FROM pg_class WHERE oid = id AND relkind = 'c' LIMIT 1)
            ) next (member)
            WHERE EXISTS (SELECT FROM pg_attribute WHERE attrelid = member AND attnum > 0 AND age(xmin) <= 0 OFFSET 0)
        )
        SELECT id FROM family WHERE id <> 0 ORDER BY id
    );
END
$$;

-- The shapes and types of a DDL message. A failure here must not undo the work on identities.
CREATE FUNCTION tailrace.describe(altered oid[], composites oid[], enums oid[]) RETURNS jsonb LANGUAGE plpgsql AS $$
DECLARE
    id pg_catalog.oid;
    shapes pg_catalog.json[] := '{}';
    types pg_catalog.json[] := '{}';
    form pg_catalog.json;
BEGIN
    FOREACH id IN ARRAY coalesce(altered, '{}') LOOP
        IF tailrace.is_streamed(id) THEN
            shapes := shapes || tailrace.shape(id);
        END IF;
    END LOOP;
    FOREACH id IN ARRAY coalesce(altered || composites, '{}') LOOP
        form := tailrace.row_form(id);
        IF form IS NOT NULL THEN
            types := types || form;
        END IF;
    END LOOP;
    FOREACH id IN ARRAY coalesce(enums, '{}') LOOP
        types := types || tailrace.enum_form(id);
    END LOOP;
    RETURN jsonb_build_object('shapes', shapes, 'types', types);
EXCEPTION WHEN OTHERS THEN
    RAISE WARNING 'Tailrace cannot describe this command: %', SQLERRM;
    RETURN '{"lost_track": true}';
END
$$;

-- HMAC-SHA-256. The key stays inside one query: a variable's value can show in a plan that the user asks for.
CREATE FUNCTION tailrace.emit(message jsonb, subtransaction xid) RETURNS pg_lsn LANGUAGE plpgsql AS $$
DECLARE
    body pg_catalog.text := message || jsonb_build_object('subtransaction', subtransaction::text::bigint);
    signed pg_catalog.bytea := convert_to(format('%s:%s', pg_current_xact_id()::xid, body), 'UTF8');
    signature pg_catalog.text;
    place pg_catalog.pg_lsn;
BEGIN
    SELECT encode(sha256(substr(pads, 97) || sha256(substr(pads, 33, 64) || signed)), 'hex') INTO STRICT signature
    FROM tailrace.secret, tailrace.unseal(sealed::text) AS pads;
    -- An assignment spares the executor that PERFORM would start.
    place := pg_logical_emit_message(
        true, 'tailrace', convert_to(format('{"v":1,"signature":"%s","notice":%s}', signature, body), 'UTF8'));
    -- Decoding sorts a message by where it ends, and a row by where it begins. So a row that followed at once could
    -- overtake its table's shape.
    RETURN CASE WHEN message -> 'shapes' <> '[]' THEN pg_logical_emit_message(true, 'tailrace', '') ELSE place END;
END
$$;

-- The stream does not say which subtransaction a message is from, so the message does. Only a row's xmin tells
-- it. The row stays until a later one replaces it, so the proxy can tell by this table whether any DDL has committed.
CREATE FUNCTION tailrace.send(message jsonb) RETURNS tid LANGUAGE plpgsql
SET lock_timeout = 0
AS $$
DECLARE
    address pg_catalog.tid;
    place pg_catalog.pg_lsn;
BEGIN
    INSERT INTO tailrace.scratch DEFAULT VALUES RETURNING ctid, tailrace.emit(message, xmin) INTO STRICT address, place;
    RETURN address;
END
$$;

-- As `send`, but it never fails, and returns whether the message went out whole. A short lock_timeout of the user's must
-- not lose a message while VACUUM FULL passes by.
CREATE FUNCTION tailrace.announce(message jsonb) RETURNS boolean LANGUAGE plpgsql
SET enable_tidscan = on
SET lock_timeout = 0
AS $$
DECLARE
    address pg_catalog.tid;
BEGIN
    address := tailrace.send(message);
    -- Only now and then, since it reads the table, which SERIALIZABLE would hold against the transaction.
    IF (address::text::point)[1]::int % 16 = 0 AND current_setting('transaction_isolation') <> 'serializable' THEN
        BEGIN
            DELETE FROM tailrace.scratch
            WHERE ctid = ANY (ARRAY(SELECT ctid FROM tailrace.scratch WHERE ctid <> address FOR UPDATE SKIP LOCKED));
        EXCEPTION WHEN serialization_failure THEN
            NULL; -- Another has deleted them.
        END;
    END IF;
    RETURN true;
EXCEPTION WHEN object_not_in_prerequisite_state THEN
    RETURN false; -- A restore has not made its key yet.
WHEN OTHERS THEN
    RAISE WARNING 'Tailrace cannot announce this command: %', SQLERRM;
    BEGIN
        PERFORM tailrace.emit(
            jsonb_build_object('lost_track', true, 'rewritten', coalesce(message -> 'rewritten', '[]')),
            pg_current_xact_id()::xid);
    EXCEPTION WHEN OTHERS THEN
        NULL; -- There is no key. The next one tells every replica that it has missed something.
    END;
    RETURN false;
END
$$;

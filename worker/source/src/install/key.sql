-- The signing key, which not even pg_read_all_data may read.
--
-- A materialized view survives a crash, is in no publication, and is dumped without its row. A refresh writes
-- that row frozen, so that every snapshot sees it. Row security would need a table, which has none of these
-- virtues, and would make pg_dump fail for a member of pg_read_all_data.
--
-- So two other things guard the row. To plan any query of it, PostgreSQL evaluates the expression of its
-- statistics, which takes the right to call `may_read_key`. From 18 on COPY reads it without a plan, so the key
-- stands where an xml value names its encoding, which a cast shows and the type's output leaves out.
CREATE FUNCTION tailrace.may_read_key() RETURNS boolean LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN true; END';

CREATE FUNCTION tailrace.new_key() RETURNS bytea LANGUAGE sql
RETURN sha256(uuid_send(gen_random_uuid()) || uuid_send(gen_random_uuid()) || uuid_send(gen_random_uuid()));

-- The key's 32 bytes are followed by HMAC's inner and outer pad, of 64 each.
DO $$
DECLARE
    sealed pg_catalog.text := $sealed$
        format('<?xml version="1.0" encoding="k%s"?>', encode(key
            || string_agg(set_byte('0', 0, byte # 54), '' ORDER BY n)
            || string_agg(set_byte('0', 0, byte # 92), '' ORDER BY n), 'hex'))$sealed$;
BEGIN
    BEGIN
        PERFORM xmlparse(content '');
        sealed := format('xmlparse(content %s)', sealed);
    EXCEPTION WHEN feature_not_supported THEN
        NULL; -- This server was built without xml.
    END;
    EXECUTE format('
        CREATE MATERIALIZED VIEW IF NOT EXISTS tailrace.secret AS
        WITH drawn AS MATERIALIZED (SELECT tailrace.new_key() AS key)
        SELECT %s AS sealed
        FROM drawn, generate_series(0, 63) AS n,
             LATERAL (SELECT CASE WHEN n < 32 THEN get_byte(key, n) ELSE 0 END) b (byte)
        GROUP BY key
        WITH NO DATA', sealed);
END
$$;

CREATE STATISTICS IF NOT EXISTS tailrace.secret_guard ON (sealed IS NULL AND tailrace.may_read_key())
FROM tailrace.secret;

CREATE FUNCTION tailrace.unseal(sealed text) RETURNS bytea LANGUAGE sql IMMUTABLE
RETURN decode(substr(split_part(sealed, '"', 4), 2), 'hex');

-- Empty for those who may not read the key, so that tools that read every view pass it.
CREATE FUNCTION tailrace.visible_key() RETURNS SETOF bytea LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp
AS $$
BEGIN
    IF has_function_privilege('tailrace.may_read_key()', 'EXECUTE')
       AND (SELECT relispopulated FROM pg_class WHERE oid = to_regclass('tailrace.secret')) THEN
        RETURN QUERY SELECT substr(tailrace.unseal(sealed::text), 1, 32) FROM tailrace.secret;
    END IF;
END
$$;

CREATE VIEW tailrace.signing_key AS SELECT key FROM tailrace.visible_key() AS key;

-- What the role of a replica needs.
CREATE FUNCTION tailrace.admit(reader name) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE format('
        GRANT USAGE ON SCHEMA tailrace TO %1$I;
        GRANT SELECT ON tailrace.secret, tailrace.signing_key, tailrace.identities TO %1$I;
        GRANT EXECUTE ON FUNCTION tailrace.mend, tailrace.may_read_key, tailrace.login_rules,
            tailrace.login_rules_are_newer, tailrace.quoted_login_names, tailrace.settings_are_newer,
            tailrace.file_settings, tailrace.command_line_settings TO %1$I', reader);
END
$$;

CREATE UNLOGGED TABLE IF NOT EXISTS tailrace.scratch () WITH (vacuum_truncate = false);

DO $$
DECLARE
    statement pg_catalog.text;
BEGIN
    -- The triggers run as the schema's owner, also if another administrator has added to it.
    FOR statement IN
        SELECT format('ALTER %s OWNER TO %s', object, nspowner::regrole) FROM pg_namespace n, LATERAL (
            SELECT 'ROUTINE ' || oid::regprocedure, proowner FROM pg_proc WHERE pronamespace = n.oid
            UNION ALL SELECT 'TABLE ' || oid::regclass, relowner FROM pg_class
            WHERE relnamespace = n.oid AND relkind IN ('r', 'm', 'v')
            UNION ALL SELECT format('STATISTICS tailrace.%I', stxname), stxowner FROM pg_statistic_ext
            WHERE stxnamespace = n.oid) o (object, owner)
        WHERE nspname = 'tailrace' AND owner <> nspowner
    LOOP
        EXECUTE statement;
    END LOOP;

    -- ALTER DEFAULT PRIVILEGES may have let others in, and anyone may call a new function. Those that the views
    -- call stay open, since their readers call them.
    FOR statement IN
        SELECT DISTINCT format('REVOKE ALL ON %s FROM %s', oid::regclass,
                               CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END)
        FROM pg_class, aclexplode(relacl)
        WHERE relnamespace = 'tailrace'::regnamespace AND relname IN ('secret', 'signing_key', 'scratch')
          AND grantee <> relowner
      UNION
        SELECT format('REVOKE ALL ON FUNCTION %s FROM %s', oid::regprocedure,
                      CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END)
        FROM pg_proc, aclexplode(coalesce(proacl, acldefault('f', proowner)))
        WHERE pronamespace = 'tailrace'::regnamespace AND prokind = 'f' AND grantee <> proowner
          AND proname NOT IN ('record_name', 'is_computed', 'rules_out_full', 'unseal', 'visible_key')
          AND NOT starts_with(proname, 'identity_')
    LOOP
        EXECUTE statement;
    END LOOP;
    IF NOT (SELECT relispopulated FROM pg_class WHERE oid = 'tailrace.secret'::regclass) THEN
        REFRESH MATERIALIZED VIEW tailrace.secret;
    END IF;
END
$$;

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

DO $$
BEGIN
    IF NOT (SELECT relispopulated FROM pg_class WHERE oid = 'tailrace.secret'::regclass) THEN
        REFRESH MATERIALIZED VIEW tailrace.secret;
    END IF;
END
$$;

-- A materialized view survives a crash, is in no publication, and is dumped without its row. A refresh writes
-- that row frozen, so that every snapshot sees it. The pads are HMAC's.
CREATE MATERIALIZED VIEW IF NOT EXISTS tailrace.signing_key AS
WITH secret AS MATERIALIZED (
    SELECT sha256(uuid_send(gen_random_uuid()) || uuid_send(gen_random_uuid()) || uuid_send(gen_random_uuid())) AS key
)
SELECT key,
       string_agg(set_byte('0', 0, byte # 54), '' ORDER BY n) AS inner_pad,
       string_agg(set_byte('0', 0, byte # 92), '' ORDER BY n) AS outer_pad
FROM secret, generate_series(0, 63) AS n, LATERAL (SELECT CASE WHEN n < 32 THEN get_byte(key, n) ELSE 0 END) b (byte)
GROUP BY key
WITH NO DATA;

CREATE UNLOGGED TABLE IF NOT EXISTS tailrace.scratch () WITH (vacuum_truncate = false);

-- ALTER DEFAULT PRIVILEGES may have let others in, and anyone may call a new function. Those that the view
-- `identities` calls stay open, since its reader calls them.
DO $$
DECLARE
    revocation pg_catalog.text;
BEGIN
    FOR revocation IN
        SELECT DISTINCT format('REVOKE ALL ON %s FROM %s', oid::regclass,
                               CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END)
        FROM pg_class, aclexplode(relacl)
        WHERE oid IN ('tailrace.signing_key'::regclass, 'tailrace.scratch'::regclass) AND grantee <> relowner
      UNION
        SELECT format('REVOKE ALL ON FUNCTION %s FROM %s', oid::regprocedure,
                      CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END)
        FROM pg_proc, aclexplode(coalesce(proacl, acldefault('f', proowner)))
        WHERE pronamespace = 'tailrace'::regnamespace AND prokind = 'f' AND grantee <> proowner
          AND NOT (proname IN ('record_name', 'is_computed', 'rules_out_full') OR starts_with(proname, 'identity_'))
    LOOP
        EXECUTE revocation;
    END LOOP;
    IF NOT (SELECT relispopulated FROM pg_class WHERE oid = 'tailrace.signing_key'::regclass) THEN
        REFRESH MATERIALIZED VIEW tailrace.signing_key;
    END IF;
END
$$;

CREATE EVENT TRIGGER tailrace_alter ON ddl_command_start WHEN TAG IN ('ALTER TABLE')
EXECUTE FUNCTION tailrace.follow_ddl();
CREATE EVENT TRIGGER tailrace_ddl ON ddl_command_end EXECUTE FUNCTION tailrace.follow_ddl();
CREATE EVENT TRIGGER tailrace_drop ON sql_drop EXECUTE FUNCTION tailrace.follow_ddl();
CREATE EVENT TRIGGER tailrace_rewrite ON table_rewrite EXECUTE FUNCTION tailrace.follow_ddl();

ALTER EVENT TRIGGER tailrace_alter ENABLE ALWAYS;
ALTER EVENT TRIGGER tailrace_ddl ENABLE ALWAYS;
ALTER EVENT TRIGGER tailrace_drop ENABLE ALWAYS;
ALTER EVENT TRIGGER tailrace_rewrite ENABLE ALWAYS;

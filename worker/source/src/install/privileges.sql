-- Who may use what. Every role may enter the schema and read the tables, so that `pg_dump`, `vacuumdb` and a query of
-- all tables' sizes pass them. Only the role of a replica may do more.

CREATE FUNCTION tailrace.admit(reader name) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE format('
        GRANT SELECT ON tailrace.secret, tailrace.signing_key TO %1$I;
        GRANT EXECUTE ON FUNCTION tailrace.publish, tailrace.review, tailrace.mend, tailrace.open_cursor,
            tailrace.may_read_key, tailrace.login_rules, tailrace.login_rules_are_newer, tailrace.quoted_login_names,
            tailrace.settings_are_newer, tailrace.file_settings, tailrace.command_line_settings TO %1$I', reader);
END
$$;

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

    -- ALTER DEFAULT PRIVILEGES may have let others in, and anyone may call a new function. A right that is left here
    -- would also make DROP ROLE fail.
    FOR statement IN
        SELECT DISTINCT format('REVOKE ALL ON %s FROM %s', object,
                               CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END)
        FROM pg_namespace n, LATERAL (
            SELECT 'SCHEMA tailrace', nspacl
            UNION ALL SELECT 'TABLE ' || oid::regclass, relacl FROM pg_class WHERE relnamespace = n.oid
            UNION ALL SELECT 'ROUTINE ' || oid::regprocedure, coalesce(proacl, acldefault('f', proowner))
            FROM pg_proc WHERE pronamespace = n.oid) o (object, acl), aclexplode(acl)
        WHERE nspname = 'tailrace' AND grantee <> nspowner
    LOOP
        EXECUTE statement;
    END LOOP;
END
$$;

GRANT USAGE ON SCHEMA tailrace TO PUBLIC;
GRANT SELECT ON tailrace.scratch, tailrace.choices, tailrace.saved_choices, tailrace.exclusions, tailrace.identities
TO PUBLIC;
-- A view's reader calls its functions, and the procedure checks its caller itself.
GRANT EXECUTE ON ROUTINE tailrace.is_computed, tailrace.rules_out_full, tailrace.unseal, tailrace.visible_key,
    tailrace.detach TO PUBLIC;

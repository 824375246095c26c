CREATE SCHEMA tailrace;

-- ALTER DEFAULT PRIVILEGES may have let others in, and an administrator runs what is in here.
DO $$
DECLARE
    guest pg_catalog.text;
BEGIN
    FOR guest IN
        SELECT DISTINCT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END
        FROM pg_namespace, aclexplode(nspacl)
        WHERE nspname = 'tailrace' AND grantee <> nspowner
    LOOP
        EXECUTE format('REVOKE ALL ON SCHEMA tailrace FROM %s', guest);
    END LOOP;
END
$$;

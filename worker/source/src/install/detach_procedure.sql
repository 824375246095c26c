-- It commits, so it can have neither definer's rights nor settings of its own.
CREATE OR REPLACE PROCEDURE tailrace.detach(replica text) LANGUAGE plpgsql AS $detach$
DECLARE
    dropped pg_catalog.text[];
    remaining pg_catalog.text[];
    uninstalled boolean := false;
    needs_administrator boolean := false;
BEGIN
    SET LOCAL search_path = pg_catalog, pg_temp;
    -- Privileges would not do: a restore may leave them out.
    IF NOT EXISTS (SELECT FROM pg_namespace WHERE nspname = 'tailrace' AND pg_has_role(nspowner, 'USAGE')) THEN
        RAISE insufficient_privilege USING
            MESSAGE = 'only a superuser or the owner of the schema tailrace can detach a replica';
    END IF;
    IF (replica ~ '^[a-z0-9_]+$') IS NOT TRUE THEN
        RAISE invalid_parameter_value USING MESSAGE = 'that is not a replica id',
            HINT = 'The id is what follows tailrace_ in the name of its slot, in pg_replication_slots.';
    END IF;

    {steps}

    IF cardinality(dropped) > 0 THEN
        RAISE NOTICE 'Dropped the slot %.', dropped[1];
    ELSE
        RAISE NOTICE 'The replica % has no slot in this database.', replica;
    END IF;
    IF uninstalled THEN
        RAISE NOTICE 'Removed Tailrace from this database.';
    ELSIF needs_administrator THEN
        RAISE NOTICE 'The rest stays, since another role owns the publication tailrace.';
    ELSIF cardinality(remaining) > 0 THEN
        RAISE NOTICE 'Tailrace stays installed for these slots: %.', array_to_string(remaining, ', ');
    END IF;
END
$detach$;

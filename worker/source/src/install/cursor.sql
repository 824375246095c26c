
-- Opens the binary cursor "tailrace" on a table's columns, some of them printed, and has the table's owner plan it.
-- Code that the planner calls could undo a SET ROLE, and cannot leave a function that runs as its definer. So one is
-- made for the owner, who cannot alter it before a commit. The caller must roll back, and then end the session.
CREATE FUNCTION tailrace.open_cursor(relation oid, numbers int2[], printed int2[]) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    target pg_catalog.record;
    columns pg_catalog.text;
    owners_path pg_catalog.text;
BEGIN
    SELECT relowner, relnamespace, relrowsecurity AND relforcerowsecurity AS binds_owner INTO STRICT target
    FROM pg_class WHERE oid = relation AND relkind IN ('r', 'm');
    IF NOT has_table_privilege(session_user, relation, 'SELECT') THEN
        RAISE insufficient_privilege USING MESSAGE = format('permission denied for table %s', relation::regclass);
    END IF;
    IF target.binds_owner AND NOT (SELECT rolsuper OR rolbypassrls FROM pg_roles WHERE oid = target.relowner) THEN
        RAISE 'only the owner of % may run the functions of its indexes, and row security hides rows from the owner',
            relation::regclass
            USING DETAIL = 'Give the table an owner with BYPASSRLS, or run ALTER TABLE ... NO FORCE ROW LEVEL SECURITY';
    END IF;
    SELECT string_agg(format(CASE WHEN attnum = ANY (printed)
                                  THEN 'CASE WHEN pg_catalog.num_nulls(%1$I) OPERATOR(pg_catalog.=) 0 '
                                       'THEN pg_catalog.format(''%%s'', %1$I) END'
                                  ELSE '%I' END, attname), ', ' ORDER BY place)
    INTO columns FROM unnest(numbers) WITH ORDINALITY wanted (number, place)
    JOIN pg_attribute ON attrelid = relation AND attnum = number;
    SELECT substr(setting, length('search_path=') + 1) INTO owners_path FROM pg_db_role_setting, unnest(setconfig) setting
    WHERE starts_with(setting, 'search_path=') AND setrole IN (0, target.relowner)
      AND setdatabase IN (0, (SELECT oid FROM pg_database WHERE datname = current_database()))
    ORDER BY setrole DESC, setdatabase DESC LIMIT 1;
    owners_path := coalesce(owners_path, (SELECT reset_val FROM pg_settings WHERE name = 'search_path'));

    SET LOCAL session_replication_role = replica;
    EXECUTE format(
        'CREATE FUNCTION pg_temp.plan_as_owner(path text, statement text) RETURNS void LANGUAGE plpgsql SECURITY DEFINER
         SET search_path = pg_catalog, pg_temp AS %L;
         ALTER FUNCTION pg_temp.plan_as_owner OWNER TO %s',
        'BEGIN PERFORM set_config(''search_path'', path, true); EXECUTE statement; END', target.relowner::regrole);
    SET LOCAL session_replication_role = origin;
    SET LOCAL transaction_read_only = on;
    SET LOCAL constraint_exclusion = off;
    PERFORM set_config('restrict_nonsystem_relation_kind', 'view, foreign-table', true)
    WHERE current_setting('restrict_nonsystem_relation_kind', true) IS NOT NULL;
    PERFORM pg_temp.plan_as_owner(
        concat_ws(', ', nullif(owners_path, ''), target.relnamespace::regnamespace, 'pg_temp'),
        format('DECLARE tailrace BINARY NO SCROLL CURSOR FOR SELECT %s FROM ONLY %s', columns, relation::regclass));
END
$$;

//! What the primary's catalog is asked.

/// Their volatile functions in C keep no state in a backend, but for listed settings and [`HIDING_FUNCTIONS`].
pub(super) const STATELESS_EXTENSIONS: &[&str] = &[
    "btree_gin",
    "btree_gist",
    "citext",
    "dblink",
    "hstore",
    "intarray",
    "ltree",
    "pg_buffercache",
    "pg_cron",
    "pg_prewarm",
    "pg_stat_statements",
    "pg_trgm",
    "pg_uuidv7",
    "pgcrypto",
    "pgstattuple",
    "postgis",
    "postgres_fdw",
    "timescaledb",
    "unaccent",
    "uuid-ossp",
    "vector",
];

/// It changes with each commit of DDL on anything but temporary objects, also if a later one undoes that, and costs
/// the same whatever the catalog's size. Tailrace's event triggers leave a row in `scratch`, which only a later row's
/// transaction deletes. A crash empties the table, and ends this backend. Format 1 leaves no row, and has no `secret`.
pub(super) const STAMP: &str = "
    SELECT CASE WHEN count(*) FILTER (WHERE evtname IN ('tailrace_ddl', 'tailrace_drop') AND evtenabled = 'A') = 2 THEN
        concat_ws(':', pg_backend_pid(), 'tailrace.secret'::regclass::oid, string_agg(xmin::text, ','),
                  (SELECT sum(hashtextextended(xmin::text, 0)) FROM tailrace.scratch)) END
    FROM pg_event_trigger";

/// For what fires no event trigger. Defaults and constraints are never changed in place, so the newest stands for all.
pub(super) const DIGEST: &str = "
    SELECT concat_ws(':', count(*), sum(xmin::text::int8),
                     (SELECT max(oid) FROM pg_attrdef), (SELECT max(oid) FROM pg_constraint),
                     (SELECT max(oid) FROM pg_operator), (SELECT max(oid) FROM pg_cast),
                     (SELECT max(oid) FROM pg_event_trigger), (SELECT count(*) FROM pg_inherits),
                     (SELECT sum(hashtext(oid::text || relname)) FROM pg_class
                      WHERE relkind IN ('r', 'p', 'v', 'f') AND relpersistence <> 't'),
                     (SELECT sum(hashtext(oid::text || typname)) FROM pg_type WHERE typtype = 'd'))
    FROM (SELECT xmin FROM pg_proc WHERE oid >= 16384 UNION ALL SELECT xmin FROM pg_rewrite WHERE oid >= 16384
          UNION ALL SELECT xmin FROM pg_policy UNION ALL SELECT xmin FROM pg_trigger WHERE NOT tgisinternal) rows";

/// Each definition's name, its text unless that cannot be read, and whether it is a relation's. `pg_depend` omits
/// built-in functions and views, so expressions that call the ones in `$1`, or use `pg_settings`, are read too.
///
/// A function that can hide nothing, but is not known to leave settings alone, reads as a `RESET`.
pub(super) const TEXTS: &str = r"
    WITH telling AS (
        SELECT oid, proname FROM pg_proc
        WHERE oid < 16384 AND (proname = ANY ($1) OR proname = 'set_config' OR proname ~ '^pg_.*advisory_|_to_xml')
    ), calls AS (
        SELECT ':funcid (' || string_agg(oid::text, '|') || ') |:relid ' || 'pg_settings'::regclass::oid || ' ' AS pattern
        FROM telling)
    SELECT proname::text,
           CASE WHEN lanname IN ('sql', 'plpgsql') THEN coalesce(pg_get_function_sqlbody(p.oid), prosrc)
                    || CASE WHEN lanname = 'sql' AND prosrc ~* '\mselect\M[^;]*\minto\M' THEN E'\n;CREATE' ELSE '' END
                WHEN lanname = 'internal' THEN coalesce(
                    (SELECT proname || '(' FROM pg_proc b WHERE b.oid < 16384 AND b.prosrc = p.prosrc LIMIT 1), '')
                WHEN lanname <> 'c' THEN CASE WHEN provolatile = 'i' THEN 'RESET' END
                WHEN (proargtypes::oid[] || prorettype) && ARRAY['internal'::regtype, 'cstring'::regtype]::oid[]
                    OR extname IS NOT NULL AND provolatile = 'i' OR extname = ANY ($2) AND provolatile = 's'
                    OR extname IN ('pg_uuidv7', 'pgcrypto', 'uuid-ossp') THEN ''
                WHEN provolatile <> 'v' OR prorettype = 'trigger'::regtype OR extname = ANY ($2) THEN 'RESET'
           END || E'\n;' || concat(pg_get_expr(proargdefaults, 0), E'\n;', (
               SELECT string_agg('SET ' || quote_ident(split_part(it, '=', 1)), ';') FROM unnest(proconfig) it
               WHERE split_part(it, '=', 1) ~ '^seed$|[.]')),
           false
    FROM pg_proc p JOIN pg_language l ON l.oid = prolang
    LEFT JOIN (pg_depend JOIN pg_extension e ON e.oid = refobjid)
        ON (classid, objid, deptype) = ('pg_proc'::regclass, p.oid, 'e')
    WHERE p.oid >= 16384 AND prokind <> 'a' AND pronamespace IS DISTINCT FROM to_regnamespace('tailrace')
      AND (lanname <> 'internal' OR prosrc IN (SELECT prosrc FROM pg_proc JOIN telling USING (oid)))
    UNION ALL
    SELECT name, proname || '(', false FROM telling JOIN (
        SELECT oprname::text, oprcode::oid FROM pg_operator WHERE oid >= 16384
        UNION ALL SELECT '', castfunc FROM pg_cast WHERE oid >= 16384
        UNION ALL SELECT proname, unnest(ARRAY[aggtransfn, aggfinalfn, aggmtransfn, aggminvtransfn, aggmfinalfn])
                  FROM pg_aggregate JOIN pg_proc ON oid = aggfnoid WHERE oid >= 16384) callers (name, oid) USING (oid)
    UNION ALL
    SELECT coalesce((SELECT relname FROM pg_class WHERE oid = owner), (SELECT typname FROM pg_type WHERE oid = owner)),
           text, true
    FROM calls, LATERAL (
        SELECT ev_class, pg_get_ruledef(oid) FROM pg_rewrite WHERE oid >= 16384 AND concat(ev_action, ev_qual) ~ pattern
        UNION ALL SELECT adrelid, pg_get_expr(adbin, adrelid) FROM pg_attrdef WHERE adbin ~ pattern
        UNION ALL SELECT oid, typdefault FROM pg_type WHERE typdefaultbin ~ pattern
        UNION ALL SELECT greatest(conrelid, contypid), pg_get_constraintdef(oid) FROM pg_constraint WHERE conbin ~ pattern
        UNION ALL SELECT tgrelid, pg_get_triggerdef(oid) FROM pg_trigger WHERE tgqual ~ pattern
        UNION ALL SELECT polrelid, concat(pg_get_expr(polqual, polrelid), ';', pg_get_expr(polwithcheck, polrelid))
                  FROM pg_policy WHERE concat(polqual, polwithcheck) ~ pattern) found (owner, text)
    WHERE text IS NOT NULL";

/// Pairs of names, of which using the first may use the second, and whether the first is a relation's. `$1` stands
/// for what uses an index's support functions, and a domain by its OID.
pub(super) const USES: &str = "
    WITH parts (class, id, relation) AS (
        SELECT tableoid, oid, coalesce((SELECT indrelid FROM pg_index WHERE indexrelid = oid), oid) FROM pg_class
        UNION ALL SELECT tableoid, oid, ev_class FROM pg_rewrite
        UNION ALL SELECT tableoid, oid, tgrelid FROM pg_trigger WHERE NOT tgisinternal OR tgparentid <> 0
        UNION ALL SELECT tableoid, oid, stxrelid FROM pg_statistic_ext
        UNION ALL SELECT tableoid, oid, adrelid FROM pg_attrdef
        UNION ALL SELECT tableoid, oid, polrelid FROM pg_policy
        UNION ALL SELECT tableoid, oid, conrelid FROM pg_constraint WHERE contype = 'c'
    ), named (class, id, name, is_relation) AS (
        SELECT class, id, relname, true FROM parts JOIN pg_class ON oid = relation
        UNION ALL SELECT tableoid, oid, proname, false FROM pg_proc
        UNION ALL SELECT tableoid, oid, typname, false FROM pg_type
        UNION ALL SELECT c.tableoid, c.oid, typname, false FROM pg_constraint c JOIN pg_type t ON t.oid = contypid
        UNION ALL SELECT tableoid, oid, oprname, false FROM pg_operator
        UNION ALL SELECT tableoid, oid, '', false FROM pg_cast
        UNION ALL SELECT tableoid, oid, $1, false FROM pg_amproc WHERE oid >= 16384
        UNION ALL SELECT tableoid, oid, unnest('{create,alter,drop,grant,revoke,refresh}'::name[]), false FROM pg_event_trigger)
    SELECT a.name::text, b.name::text, a.is_relation
    FROM pg_depend JOIN named a ON (a.class, a.id) = (classid, objid) JOIN named b ON (b.class, b.id) = (refclassid, refobjid)
    WHERE refobjid >= 16384 AND a.name <> b.name
    UNION
    SELECT $1, typname, false FROM pg_type WHERE typtype = 'd' AND oid >= 16384
    UNION
    SELECT a.relname, b.relname, true
    FROM (SELECT inhparent, inhrelid FROM pg_inherits
          UNION ALL SELECT confrelid, conrelid FROM pg_constraint
                    WHERE confupdtype IN ('c', 'n', 'd') OR confdeltype IN ('c', 'n', 'd')) pairs (one, other)
    JOIN pg_class a ON a.oid = one JOIN pg_class b ON b.oid = other";

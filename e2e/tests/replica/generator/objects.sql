-- What a session can see of the seed's objects: kind, name, parent, type and flags, in the order of creation.
PREPARE objects AS
WITH locks AS MATERIALIZED (
  SELECT relation, bool_or(mode NOT IN ('AccessShareLock', 'RowShareLock', 'RowExclusiveLock')) AS strong
  FROM pg_locks WHERE relation >= 16384 AND pid IS DISTINCT FROM pg_backend_pid() GROUP BY 1
), relations AS MATERIALIZED (
  SELECT oid AS id, * FROM pg_class
  WHERE oid >= 16384 AND relpersistence <> 't' AND relnamespace::regnamespace::text NOT IN ('pg_toast', 'site')
), objects (kind, oid, place, owner, name, parent, type, flags) AS (
  SELECT CASE relkind WHEN 'v' THEN 'view' WHEN 'm' THEN 'materialized view' WHEN 'S' THEN 'sequence'
           WHEN 'f' THEN 'foreign table' WHEN 'c' THEN 'composite' WHEN 'i' THEN 'index' WHEN 'I' THEN 'index'
           ELSE 'table' END,
         id, 0, relowner, id::regclass::text,
         (SELECT min(inhparent)::regclass::text FROM pg_inherits WHERE inhrelid = id), '',
         concat_ws(' ',
           CASE WHEN relkind = 'p' THEN 'partitioned' END,
           CASE WHEN relispartition THEN 'partition' END,
           CASE WHEN relpersistence = 'u' THEN 'unlogged' END,
           CASE WHEN NOT relispopulated THEN 'unpopulated' END,
           (SELECT CASE WHEN strong THEN 'used locked' ELSE 'used' END FROM locks WHERE relation = id),
           (SELECT concat_ws(' ', CASE WHEN bool_or(indisprimary) THEN 'keyed' END,
                                  CASE WHEN NOT bool_and(indimmediate) THEN 'deferrable' END)
            FROM pg_index WHERE indrelid = id),
           (SELECT 'internal' FROM pg_depend
            WHERE classid = 'pg_class'::regclass AND objid = id AND objsubid = 0 AND deptype IN ('i', 'P') LIMIT 1))
  FROM relations
  UNION ALL
  SELECT 'column', id, attnum, relowner, quote_ident(attname), id::regclass::text, format_type(atttypid, NULL),
         concat_ws(' ', CASE WHEN attnotnull THEN 'required' END, CASE WHEN attinhcount > 0 THEN 'inherited' END,
                        CASE WHEN attgenerated <> '' THEN 'generated' END)
  FROM relations, LATERAL (SELECT * FROM pg_attribute WHERE attrelid = id AND attnum > 0 OFFSET 0) a
  WHERE NOT attisdropped AND relkind NOT IN ('i', 'I', 'S')
  UNION ALL
  SELECT CASE typtype WHEN 'e' THEN 'enum' WHEN 'd' THEN 'domain' WHEN 'r' THEN 'range' ELSE 'base type' END,
         oid, 0, typowner, format_type(oid, NULL), '', format_type(nullif(typbasetype, 0), NULL), ''
  FROM pg_type
  WHERE oid >= 16384 AND (typtype IN ('e', 'd', 'r') OR typname IN ('citext', 'ltree'))
  UNION ALL
  SELECT 'label', oid, 0, NULL, quote_literal(enumlabel), format_type(enumtypid, NULL), '', '' FROM pg_enum
  UNION ALL
  SELECT 'constraint', oid, 0, NULL, quote_ident(conname),
         CASE conrelid WHEN 0 THEN format_type(contypid, NULL) ELSE conrelid::regclass::text END, '',
         concat_ws(' ', CASE WHEN contype = 'p' THEN 'key' END, CASE WHEN coninhcount > 0 THEN 'inherited' END,
                        CASE WHEN NOT convalidated THEN 'unchecked' END)
  FROM pg_constraint WHERE oid >= 16384
  UNION ALL
  SELECT 'function', oid, 0, proowner, oid::regproc::text, '', '', ''
  FROM pg_proc WHERE oid >= 16384 AND proname ~ '^fn[0-9]'
  UNION ALL
  SELECT 'operator', oid, 0, oprowner, oid::regoperator::text, '', '', ''
  FROM pg_operator WHERE oid >= 16384 AND oprname ~ '^<#'
  UNION ALL
  SELECT 'collation', oid, 0, collowner, oid::regcollation::text, '', '', '' FROM pg_collation WHERE oid >= 16384
  UNION ALL
  SELECT 'trigger', oid, 0, NULL, quote_ident(tgname), tgrelid::regclass::text, '', ''
  FROM pg_trigger WHERE NOT tgisinternal AND tgparentid = 0
  UNION ALL
  SELECT 'rule', oid, 0, NULL, quote_ident(rulename), ev_class::regclass::text, '', ''
  FROM pg_rewrite WHERE oid >= 16384 AND rulename <> '_RETURN'
  UNION ALL
  SELECT 'policy', oid, 0, NULL, quote_ident(polname), polrelid::regclass::text, '', '' FROM pg_policy
  UNION ALL
  SELECT 'extension', oid, 0, extowner, extname, '', '', '' FROM pg_extension WHERE oid >= 16384
  UNION ALL
  SELECT 'schema', oid, 0, nspowner, quote_ident(nspname), '', '', ''
  FROM pg_namespace WHERE oid >= 16384 AND nspname !~ '^(pg_|site$)'
  UNION ALL
  SELECT 'role', oid, 0, NULL, quote_ident(rolname), '', '', '' FROM pg_roles WHERE oid >= 16384
)
SELECT kind, name, coalesce(parent, ''), coalesce(type, ''),
       flags || CASE WHEN NOT pg_has_role(owner, 'USAGE') THEN ' alien' ELSE '' END
FROM objects ORDER BY oid, place, kind;

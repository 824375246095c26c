-- What a node lists but cannot use. It is worked out when asked, so it costs a schema change nothing, and a
-- library that is installed later counts at once.

CREATE FUNCTION tailrace.function_problem(function oid) RETURNS text
    LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'function_problem_wrapper';
CREATE FUNCTION tailrace.collation_problem("collation" oid) RETURNS text
    LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'collation_problem_wrapper';

-- The indexes that the agent could not open, and has marked invalid.
CREATE TABLE pg_catalog.pg_tailrace_hidden_index (index oid NOT NULL, reason text NOT NULL);

CREATE VIEW tailrace.unavailable AS
WITH RECURSIVE causes (class, object, part, reason) AS (
    SELECT tableoid, oid, 0, tailrace.function_problem(oid) FROM pg_proc WHERE probin IS NOT NULL
  UNION ALL
    -- initdb makes a collation for each locale of the primary's machine. The unused ones are no loss.
    SELECT tableoid, oid, 0, tailrace.collation_problem(oid) FROM pg_collation c
    WHERE collprovider = 'c'
      AND (oid >= 16384 OR EXISTS (SELECT FROM pg_depend WHERE (refclassid, refobjid) = (c.tableoid, c.oid)))
  UNION ALL
    SELECT tableoid, oid, 0, format('needs a user mapping for the server %I, and nodes have none', srvname)
    FROM pg_foreign_server
  UNION ALL
    SELECT classid, objid, objsubid, 'uses a temporary object or one in the schema tailrace, which nodes leave out'
    FROM pg_depend
    WHERE deptype = 'n' AND refobjid >= 16384 AND pg_describe_object(refclassid, refobjid, 0) IS NULL
  UNION ALL
    SELECT 'pg_class'::regclass, index, 0, reason FROM pg_tailrace_hidden_index
), affected AS (
    SELECT class, object, part, reason COLLATE "C" FROM causes WHERE reason IS NOT NULL
  UNION
    SELECT next.*, reason FROM affected, LATERAL (
        -- What uses it. A row is read whole, so only a collation can spoil one column and not its table.
        SELECT classid, objid, CASE WHEN class = 'pg_collation'::regclass THEN objsubid ELSE 0 END FROM pg_depend
        WHERE (refclassid, refobjid) = (class, object) AND part IN (0, refobjsubid)
      UNION ALL
        -- What it is a part of. A materialized view is read without its query.
        SELECT refclassid, refobjid, 0 FROM pg_depend
        WHERE (classid, objid, objsubid) = (class, object, part) AND deptype IN ('i', 'e')
          AND NOT EXISTS (SELECT FROM pg_class WHERE (tableoid, oid, relkind) = (refclassid, refobjid, 'm'))
    ) next
    -- The rest of an extension may work.
    WHERE class <> 'pg_extension'::regclass
)
-- Sorted by bytes, so that it can be read on a node that refuses to order text.
SELECT type COLLATE "C" AS kind, identity COLLATE "C" AS name, min(reason) AS reason
FROM affected, pg_identify_object(class, object, part)
-- A node runs no trigger, default or constraint. Parts are shown by their whole, but indexes by themselves.
WHERE class::regclass NOT IN ('pg_trigger', 'pg_attrdef', 'pg_constraint', 'pg_rewrite', 'pg_amop', 'pg_amproc')
  AND type NOT IN ('sequence', 'view column')
  AND (type = 'index' OR NOT EXISTS (
      SELECT FROM pg_depend WHERE (classid, objid, objsubid) = (class, object, part) AND deptype IN ('i', 'e')))
GROUP BY 1, 2
UNION ALL
SELECT 'collation', 'pg_catalog."default"', 'sorts otherwise here than on the primary, so this node refuses to order text'
WHERE current_setting('tailrace.refused_order') <> ''
ORDER BY 1, 2;

GRANT SELECT ON tailrace.unavailable TO PUBLIC;

-- The history of schema changes. The agent writes ingest's entries here, with the changes themselves.

-- In pg_catalog, so that pg_dump and the tools that list tables pass it by.
CREATE TABLE pg_catalog.pg_tailrace_history (number bigint PRIMARY KEY, entry jsonb NOT NULL);

CREATE VIEW tailrace.schema_history AS
SELECT version, lsn, to_timestamp("time") AS "time", schema AS schema_name, "table" AS table_name, kind, name,
       concat_ws(', ', coalesce(format_type(old_type, NULL) || ' to ', '') || format_type(type, NULL),
                 nullif(detail, '')) AS detail
FROM pg_tailrace_history,
     jsonb_to_record(entry) AS fields (version bigint, lsn pg_lsn, "time" float8, schema text, "table" text,
                                       kind text, name text, old_type oid, type oid, detail text)
ORDER BY number;

GRANT SELECT ON tailrace.schema_history TO PUBLIC;

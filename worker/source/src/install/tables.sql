-- Our tables. All are unlogged, since a row in a logged one would stop a subscriber of the user's own publication of
-- all tables.

-- See `announce`.
CREATE UNLOGGED TABLE IF NOT EXISTS tailrace.scratch () WITH (vacuum_truncate = false);

-- The identities that owners chose for the tables that we have made FULL. A table's last row counts, and 'f' says that
-- there is nothing to restore. Triggers only insert, so that unrelated DDL never waits or conflicts here. `home` is this
-- table's own OID, which `pg_upgrade` keeps and a restore does not: after a restore `table_id` means nothing.
CREATE UNLOGGED TABLE IF NOT EXISTS tailrace.choices (
    table_id oid NOT NULL,
    identity "char" NOT NULL,
    index_id oid,
    index_name name,
    home oid NOT NULL,
    made timestamptz NOT NULL DEFAULT clock_timestamp()
) WITH (vacuum_truncate = false);
CREATE INDEX IF NOT EXISTS choices_by_table ON tailrace.choices (table_id, made);

-- A crash or a failover empties that table, and not this copy.
CREATE MATERIALIZED VIEW IF NOT EXISTS tailrace.saved_choices AS TABLE tailrace.choices;

-- The tables that each replica leaves out. It says so again once a minute.
CREATE UNLOGGED TABLE IF NOT EXISTS tailrace.exclusions (table_id oid, replica text, PRIMARY KEY (table_id, replica))
WITH (vacuum_truncate = false);

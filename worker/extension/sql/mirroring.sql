-- What the agent needs to write the primary's catalog rows. It runs after reading.sql, which makes the schema.

-- An expression tree is stored as text, but its type takes no input.
CREATE FUNCTION tailrace.mirror_node_tree(cstring) RETURNS pg_node_tree
    LANGUAGE internal STRICT AS 'textin';
CREATE FUNCTION tailrace.mirror_acl(text) RETURNS aclitem[]
    LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'mirror_acl_wrapper';
CREATE FUNCTION tailrace.mirror_add_statistics(entry bytea) RETURNS void
    LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'mirror_add_statistics_wrapper';

CREATE FUNCTION tailrace.mirror_create_file(relation oid) RETURNS void
    LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'mirror_create_file_wrapper';
CREATE FUNCTION tailrace.mirror_drop_file(file oid) RETURNS void
    LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'mirror_drop_file_wrapper';

CREATE FUNCTION tailrace.mirror_lock(relation oid) RETURNS void
    LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'mirror_lock_wrapper';
CREATE FUNCTION tailrace.mirror_evict(pid integer) RETURNS void
    LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'mirror_evict_wrapper';
CREATE FUNCTION tailrace.mirror_invalidate(relation oid) RETURNS void
    LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'mirror_invalidate_wrapper';
CREATE FUNCTION tailrace.mirror_replan() RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'mirror_replan_wrapper';
CREATE FUNCTION tailrace.mirror_ignore_clients_signals() RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'mirror_ignore_clients_signals_wrapper';

-- The others refuse every caller but the agent by themselves.
REVOKE ALL ON FUNCTION tailrace.mirror_node_tree FROM PUBLIC;

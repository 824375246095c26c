-- What a node adds to PostgreSQL in order to read Tailrace's storage.

CREATE SCHEMA tailrace;
GRANT USAGE ON SCHEMA tailrace TO PUBLIC;

CREATE FUNCTION tailrace.access_method(internal) RETURNS table_am_handler
    LANGUAGE c AS 'MODULE_PATHNAME', 'access_method_wrapper';
CREATE ACCESS METHOD tailrace TYPE TABLE HANDLER tailrace.access_method;

CREATE FUNCTION tailrace.wait_for_lsn(lsn pg_lsn, timeout_ms integer) RETURNS boolean
    STRICT LANGUAGE c AS 'MODULE_PATHNAME', 'wait_for_lsn_wrapper';

-- For the proxy.
CREATE FUNCTION tailrace.reach(lsn pg_lsn, timeout_ms integer) RETURNS pg_lsn
    STRICT LANGUAGE c AS 'MODULE_PATHNAME', 'reach_wrapper';

CREATE FUNCTION tailrace.table_states()
    RETURNS TABLE (schema_name text, table_name text, state text, detail text, rows bigint)
    STABLE LANGUAGE c AS 'MODULE_PATHNAME', 'table_states_wrapper';
CREATE VIEW tailrace.tables AS SELECT * FROM tailrace.table_states();

CREATE FUNCTION tailrace.index_states()
    RETURNS TABLE (schema_name text, table_name text, index_name text, state text, detail text)
    STABLE LANGUAGE c AS 'MODULE_PATHNAME', 'index_states_wrapper';
CREATE VIEW tailrace.indexes AS SELECT * FROM tailrace.index_states();

CREATE FUNCTION tailrace.node_status()
    RETURNS TABLE (version bigint, lsn pg_lsn, lag_bytes bigint, serving boolean)
    STABLE LANGUAGE c AS 'MODULE_PATHNAME', 'node_status_wrapper';
CREATE VIEW tailrace.status AS SELECT * FROM tailrace.node_status();

CREATE FUNCTION tailrace.cache_states()
    RETURNS TABLE (cache text, capacity bigint, size bigint, entries bigint,
                   hits bigint, misses bigint, fetches bigint, evictions bigint)
    LANGUAGE c AS 'MODULE_PATHNAME', 'cache_states_wrapper';
CREATE VIEW tailrace.caches AS SELECT * FROM tailrace.cache_states();

GRANT SELECT ON tailrace.tables, tailrace.indexes, tailrace.status, tailrace.caches TO PUBLIC;

-- Queries on graphs. docs/graph.md describes them.

CREATE SCHEMA tailrace_graph;
GRANT USAGE ON SCHEMA tailrace_graph TO PUBLIC;

CREATE FUNCTION tailrace_graph.traverse(
        graph text, start_table regclass, start_id text, max_depth integer DEFAULT NULL,
        direction text DEFAULT 'out', labels text[] DEFAULT NULL, filter jsonb DEFAULT NULL,
        tenant text DEFAULT NULL, max_rows bigint DEFAULT NULL, paths boolean DEFAULT false)
    RETURNS TABLE (node_table regclass, node_id text, depth integer,
                   path_tables regclass[], path_ids text[], path_labels text[])
    STABLE ROWS 100 LANGUAGE c AS 'MODULE_PATHNAME', 'graph_traverse_wrapper';

CREATE FUNCTION tailrace_graph.shortest_path(
        graph text, start_table regclass, start_id text, end_table regclass, end_id text,
        max_depth integer DEFAULT NULL, direction text DEFAULT 'out', labels text[] DEFAULT NULL,
        filter jsonb DEFAULT NULL, tenant text DEFAULT NULL)
    RETURNS TABLE (step integer, node_table regclass, node_id text, label text)
    STABLE ROWS 10 LANGUAGE c AS 'MODULE_PATHNAME', 'graph_shortest_path_wrapper';

CREATE FUNCTION tailrace_graph.weighted_shortest_path(
        graph text, start_table regclass, start_id text, end_table regclass, end_id text,
        direction text DEFAULT 'out', labels text[] DEFAULT NULL, filter jsonb DEFAULT NULL,
        tenant text DEFAULT NULL)
    RETURNS TABLE (step integer, node_table regclass, node_id text, label text,
                   weight double precision, total_weight double precision)
    STABLE ROWS 10 LANGUAGE c AS 'MODULE_PATHNAME', 'graph_weighted_shortest_path_wrapper';

CREATE FUNCTION tailrace_graph.connected_components(
        graph text, labels text[] DEFAULT NULL, filter jsonb DEFAULT NULL, tenant text DEFAULT NULL)
    RETURNS TABLE (node_table regclass, node_id text, component bigint, size bigint)
    STABLE ROWS 100000 LANGUAGE c AS 'MODULE_PATHNAME', 'graph_connected_components_wrapper';

CREATE FUNCTION tailrace_graph.walks(
        graph text, start_table regclass, start_id text, end_table regclass, min_hops integer, max_hops integer,
        direction text DEFAULT 'out', labels text[] DEFAULT NULL)
    RETURNS TABLE (node_id text, hops integer, walks bigint)
    STABLE ROWS 10 COST 1000 LANGUAGE c AS 'MODULE_PATHNAME', 'graph_walks_wrapper';

CREATE FUNCTION tailrace_graph.search(
        graph text, property text, value text, mode text DEFAULT 'exact', case_sensitive boolean DEFAULT true,
        in_table regclass DEFAULT NULL, tenant text DEFAULT NULL, max_rows bigint DEFAULT NULL)
    RETURNS TABLE (node_table regclass, node_id text)
    STABLE ROWS 10 LANGUAGE c AS 'MODULE_PATHNAME', 'graph_search_wrapper';

CREATE FUNCTION tailrace_graph.traverse_search(
        graph text, property text, value text, max_depth integer DEFAULT NULL, mode text DEFAULT 'exact',
        case_sensitive boolean DEFAULT true, in_table regclass DEFAULT NULL, direction text DEFAULT 'out',
        labels text[] DEFAULT NULL, filter jsonb DEFAULT NULL, tenant text DEFAULT NULL,
        max_rows bigint DEFAULT NULL, paths boolean DEFAULT false)
    RETURNS TABLE (start_table regclass, start_id text, node_table regclass, node_id text, depth integer,
                   path_tables regclass[], path_ids text[], path_labels text[])
    STABLE LANGUAGE sql AS $$
        SELECT found.*, reached.*
        FROM tailrace_graph.search($1, $2, $3, $5, $6, $7, $11) found,
             LATERAL tailrace_graph.traverse($1, found.node_table, found.node_id, $4, $8, $9, $10, $11, $12, $13) reached
        LIMIT $12
    $$;

CREATE FUNCTION tailrace_graph.gql(graph text, query text, parameters jsonb DEFAULT NULL) RETURNS SETOF jsonb
    STABLE LANGUAGE c AS 'MODULE_PATHNAME', 'graph_gql_wrapper';

CREATE FUNCTION tailrace_graph.states()
    RETURNS TABLE (graph text, state text, detail text, generation bigint, unprojected_rows bigint)
    STABLE LANGUAGE c AS 'MODULE_PATHNAME', 'graph_states_wrapper';
CREATE VIEW tailrace_graph.sync_health AS SELECT * FROM tailrace_graph.states();

CREATE FUNCTION tailrace_graph.generations()
    RETURNS TABLE (graph text, generation bigint, is_current boolean, made_by text, node_rows bigint, edge_rows bigint,
                   dead_rows bigint, chunks bigint, deltas bigint[], bytes bigint)
    STABLE LANGUAGE c AS 'MODULE_PATHNAME', 'graph_generations_wrapper';
CREATE VIEW tailrace_graph.projection_status AS SELECT * FROM tailrace_graph.generations();

GRANT SELECT ON tailrace_graph.sync_health, tailrace_graph.projection_status TO PUBLIC;

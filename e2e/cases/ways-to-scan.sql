-- Every way of reaching a table sees the same rows: some copied, some streamed, some retired.
CREATE EXTENSION tsm_system_rows;
CREATE TABLE items (id int PRIMARY KEY, kind int, label text);
INSERT INTO items SELECT g, g % 7, 'item ' || g FROM generate_series(1, 40000) g;
CREATE INDEX ON items (kind);
CREATE TABLE few (id int PRIMARY KEY, label text);
INSERT INTO few SELECT g, 'few ' || g FROM generate_series(1, 6) g;
ANALYZE;
-- Reads a cursor to its end and back again, and says whether it met the same rows in reverse.
CREATE FUNCTION retraces(query text) RETURNS text LANGUAGE plpgsql STABLE AS $$
DECLARE c refcursor; id int; forth int[] := '{}'; at int;
BEGIN
  OPEN c SCROLL FOR EXECUTE query;
  LOOP FETCH c INTO id; EXIT WHEN NOT FOUND; forth := forth || id; END LOOP;
  at := cardinality(forth);
  LOOP FETCH PRIOR FROM c INTO id; EXIT WHEN NOT FOUND OR id <> forth[at]; at := at - 1; END LOOP;
  RETURN format('%s rows, %s not retraced', cardinality(forth), at);
END $$;
CREATE FUNCTION label_of(wanted int) RETURNS text LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$ BEGIN RETURN (SELECT label FROM few WHERE id = wanted); END $$;
-- @attach
DELETE FROM items WHERE id % 1000 = 0 OR id BETWEEN 8000 AND 17000;
UPDATE items SET label = 'changed' WHERE id % 997 = 0;
INSERT INTO items SELECT g, NULL, NULL FROM generate_series(50001, 50100) g;
UPDATE few SET label = 'changed' WHERE id = 2;
DELETE FROM few WHERE id = 4;
-- @query
COPY items TO STDOUT;
COPY few (label, id) TO STDOUT WITH (FORMAT csv, HEADER);
COPY (SELECT * FROM items WHERE id = 997) TO STDOUT;
SELECT count(*), sum(id) FROM items TABLESAMPLE SYSTEM (100);
SELECT count(*), sum(id) FROM items TABLESAMPLE BERNOULLI (100);
SELECT count(*) FROM items TABLESAMPLE BERNOULLI (0);
SELECT count(*) BETWEEN 2000 AND 4500, count(*) = count(DISTINCT id), bool_and(id % 1000 <> 0) FROM items TABLESAMPLE BERNOULLI (10);
SELECT count(*) BETWEEN 10000 AND 21000, count(*) = count(DISTINCT id) FROM items TABLESAMPLE SYSTEM (50);
SELECT n, (SELECT count(*) FROM few TABLESAMPLE SYSTEM (n)) FROM (VALUES (100), (0), (100)) percent (n);
SELECT count(*), count(DISTINCT id) FROM items TABLESAMPLE system_rows (500);
SELECT retraces('SELECT id FROM items');
SELECT retraces('SELECT id FROM items WHERE kind = 3');
SELECT retraces('SELECT id FROM items WHERE id IN (1, 997, 1000, 50001)');
BEGIN; DECLARE c SCROLL CURSOR FOR SELECT * FROM few ORDER BY id; FETCH LAST FROM c; FETCH BACKWARD 2 FROM c; FETCH ABSOLUTE 2 FROM c; FETCH RELATIVE 0 FROM c; COMMIT;
BEGIN; DECLARE c CURSOR WITH HOLD FOR SELECT * FROM few; COMMIT; FETCH ALL FROM c;
SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0; SELECT kind, count(*), sum(id), max(label) FROM items GROUP BY kind;
SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0; SET parallel_leader_participation = off; SELECT count(*), count(label_of(a.kind)) FROM items a JOIN items b ON a.id = b.id + 1;
SET force_parallel_mode = on; SELECT * FROM items WHERE id = 997;
SET enable_seqscan = off; SELECT count(*), sum(id) FROM items WHERE kind = 3;
SET enable_seqscan = off; SELECT count(*) FROM items WHERE id BETWEEN 7990 AND 17010 OR kind IS NULL;
SET enable_seqscan = off; SELECT id FROM items ORDER BY id DESC LIMIT 3;
SELECT min(id), max(id), min(kind) FROM items;
SELECT few, tableoid::regclass FROM few;
SELECT id, (SELECT count(*) FROM few b WHERE b.label <= a.label) FROM few a;

-- A cursor that is declared neither SCROLL nor NO SCROLL goes backward where it does on the primary.
-- @needs icu
CREATE TABLE items (id int PRIMARY KEY, kind int, label text COLLATE "en-x-icu");
CREATE INDEX ON items (kind, label);
INSERT INTO items SELECT g, g % 500, 'item ' || g FROM generate_series(1, 9000) g;
CREATE TABLE parts (id int PRIMARY KEY) PARTITION BY RANGE (id);
CREATE TABLE parts_low PARTITION OF parts FOR VALUES FROM (0) TO (3000);
CREATE TABLE parts_high PARTITION OF parts FOR VALUES FROM (3000) TO (9000);
INSERT INTO parts SELECT generate_series(1, 6000);
ANALYZE;
-- Moves a cursor about, past both of its ends too, and lists the rows that it meets.
CREATE FUNCTION wander(query text, first int) RETURNS text LANGUAGE plpgsql STABLE AS $$
DECLARE c refcursor; step int; id int; met int[];
BEGIN
  OPEN c FOR EXECUTE query;
  FOREACH step IN ARRAY ARRAY[first, -1, 0, 2, -3, -20000, 1, 1, 4000, -1, 20000, 1, -1, -2, 1] LOOP
    FETCH RELATIVE step FROM c INTO id; met := met || id;
  END LOOP;
  FETCH FIRST FROM c INTO id; met := met || id;
  FETCH LAST FROM c INTO id; met := met || id;
  CLOSE c;
  RETURN met;
END $$;
-- @attach
DELETE FROM items WHERE id % 100 = 2;
INSERT INTO items VALUES (0, 0, 'streamed');
-- @query
SELECT first, wander('SELECT id FROM items ORDER BY id', first) FROM unnest('{-1, 0, 1, 3, 8911, 20000}'::int[]) first;
SET work_mem = 64; SELECT wander('SELECT id FROM items ORDER BY id DESC', 5000);
SELECT wander('SELECT id FROM items WHERE id = 7', 1), wander('SELECT id FROM items WHERE id = 2', 1);
SELECT wander('SELECT id + 1 FROM items WHERE id > (SELECT 50) ORDER BY id LIMIT 9 OFFSET 2', 4);
SELECT wander('SELECT id FROM items ORDER BY kind, label', 30);
SELECT wander('SELECT id FROM parts ORDER BY id', 3001);
SELECT wander('SELECT id FROM items WHERE id < 50 AND random() < 2 ORDER BY id', 3);
BEGIN; DECLARE c CURSOR FOR SELECT label FROM items ORDER BY id; FETCH 3 c; FETCH PRIOR c; FETCH BACKWARD ALL c; FETCH 2 c; COMMIT;
BEGIN; DECLARE c CURSOR FOR SELECT label FROM items ORDER BY id; FETCH 3 c; MOVE ABSOLUTE 0 c; FETCH 2 c; FETCH PRIOR c; COMMIT;
BEGIN; DECLARE c CURSOR WITH HOLD FOR SELECT id FROM items ORDER BY id; FETCH 3 c; COMMIT; FETCH PRIOR c; FETCH LAST c;

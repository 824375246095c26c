-- A virtual generated column is in no row, and reads the same however the table and its expression change.
-- @needs 18
CREATE TABLE boxes (id int PRIMARY KEY, area int GENERATED ALWAYS AS (w * h), w int, h int,
                    ratio int GENERATED ALWAYS AS (w / h) STORED, note text);
CREATE INDEX ON boxes (ratio);
INSERT INTO boxes (id, w, h) SELECT g, g, 1 + g % 3 FROM generate_series(1, 300) g;
CREATE TABLE coded (code text NOT NULL UNIQUE, loud text GENERATED ALWAYS AS (upper(code)) VIRTUAL);
ALTER TABLE coded REPLICA IDENTITY USING INDEX coded_code_key;
INSERT INTO coded VALUES ('a'), ('b');
CREATE TABLE keyless (a int, twice int GENERATED ALWAYS AS (2 * a) STORED);
INSERT INTO keyless VALUES (1), (1), (2);
CREATE TABLE split (id int PRIMARY KEY, twice int GENERATED ALWAYS AS (2 * id)) PARTITION BY RANGE (id);
CREATE TABLE low PARTITION OF split DEFAULT;
INSERT INTO split VALUES (1), (2);
-- @attach
UPDATE boxes SET w = w + 1 WHERE id % 2 = 0;
DELETE FROM boxes WHERE id % 7 = 0;
UPDATE coded SET code = 'c' WHERE code = 'a';
UPDATE keyless SET a = a + 10 WHERE twice = 2;
-- @sync
BEGIN;
ALTER TABLE boxes ADD edge int GENERATED ALWAYS AS (2 * (w + h)), ADD colour text DEFAULT 'red';
INSERT INTO boxes (id, w, h, colour) VALUES (1000, 4, 2, 'blue');
COMMIT;
ALTER TABLE boxes ALTER area SET EXPRESSION AS (w * h * 100);
ALTER TABLE split ALTER twice SET EXPRESSION AS (id + id + 1);
DELETE FROM split WHERE id = 1;
-- @sync
ALTER TABLE boxes ALTER ratio SET EXPRESSION AS (w % h);
ALTER TABLE coded DROP loud;
DELETE FROM coded WHERE code = 'b';
INSERT INTO boxes (id, w, h) VALUES (1001, NULL, 2);
-- @query
SELECT boxes FROM boxes ORDER BY id;
SELECT area, count(*), sum(edge) FROM boxes WHERE area > 20000 GROUP BY area;
SELECT id, area FROM boxes WHERE ratio = 2;
SELECT b.id, c.edge FROM boxes b LEFT JOIN boxes c ON c.id = b.id + 1 WHERE b.id < 20;
COPY boxes TO STDOUT;
TABLE split;

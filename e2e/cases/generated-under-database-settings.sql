-- A generated column has the value that the database's settings and the function of its day gave, whoever reads it.
SELECT format('ALTER DATABASE %I SET %s', current_database(), setting) FROM unnest(ARRAY[
  $$TimeZone = 'America/Lima'$$, $$DateStyle = 'German'$$, 'bytea_output = escape', $$app.unit = 'kg'$$]) setting \gexec
CREATE FUNCTION shown(timestamptz) RETURNS text LANGUAGE sql IMMUTABLE AS $$SELECT $1::text || current_setting('app.unit')$$;
CREATE FUNCTION tax(int) RETURNS int LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN nullif($1 / 10, 0); END';
CREATE TABLE events (id int PRIMARY KEY, at timestamptz, raw bytea,
  label text GENERATED ALWAYS AS (shown(at)) STORED, hex text GENERATED ALWAYS AS (raw::text) STORED);
CREATE EXTENSION pg_trgm;
CREATE FUNCTION is_near(text) RETURNS bool LANGUAGE plpgsql IMMUTABLE AS $$BEGIN RETURN $1 % 'words'; END$$;
CREATE TABLE words (word text, near bool GENERATED ALWAYS AS (is_near(word)) STORED);
CREATE TABLE prices (id int PRIMARY KEY, net int, note text, tax int GENERATED ALWAYS AS (tax(net)) STORED);
INSERT INTO prices VALUES (1, 100), (2, 200), (3, 7);
-- @attach
BEGIN;
SET LOCAL TimeZone = 'America/Lima'; SET LOCAL DateStyle = 'German'; SET LOCAL bytea_output = escape; SET LOCAL app.unit = 'kg';
INSERT INTO events VALUES (1, '2026-01-01 02:00+00', 'A');
INSERT INTO words VALUES ('word'), ('wordy');
COMMIT;
CREATE OR REPLACE FUNCTION tax(int) RETURNS int LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN $1 / 5; END';
-- @query
SET TimeZone = 'Asia/Tokyo'; SET DateStyle = ISO; SET bytea_output = hex; SET app.unit = 'lb'; SELECT label, hex FROM events;
SET pg_trgm.similarity_threshold = 0.99; SELECT * FROM words ORDER BY word;
-- @sync
-- The stream shows neither which of these computes the value again, nor that the last keeps a NULL.
UPDATE prices SET net = net WHERE id = 1;
UPDATE prices SET note = 'kept' WHERE id > 1;
-- @sync
SELECT format('ALTER DATABASE %I SET TimeZone = %L', current_database(), 'Asia/Tokyo') \gexec
-- @query
SELECT label FROM events;
SELECT id, tax FROM prices ORDER BY id;

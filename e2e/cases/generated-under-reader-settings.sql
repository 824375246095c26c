-- A generated column of a streamed row reads as it was stored, whatever the reader's settings and later checks.
CREATE SCHEMA app;
CREATE SCHEMA other;
CREATE FUNCTION app.inner_part(n int) RETURNS int LANGUAGE sql IMMUTABLE RETURN n * 2;
CREATE FUNCTION other.inner_part(n int) RETURNS int LANGUAGE sql IMMUTABLE RETURN -1;
CREATE FUNCTION app.outer_part(n int) RETURNS int LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN inner_part(n); END';
CREATE DOMAIN signed AS int;
CREATE TABLE app.gauges (id int PRIMARY KEY, raw bytea, level float8,
  shown text GENERATED ALWAYS AS (raw::text || level::text) STORED,
  doubled signed GENERATED ALWAYS AS (app.outer_part(id)) STORED);
-- @attach
SET search_path = app;
INSERT INTO gauges VALUES (1, 'A', 0.1::float8 + 0.2), (-1, NULL, NULL);
ALTER DOMAIN public.signed ADD CHECK (VALUE > 0) NOT VALID;
-- @query
SET bytea_output = escape; SET extra_float_digits = 0; SELECT id, shown FROM app.gauges ORDER BY id;
SET search_path = other, app; SELECT id, doubled FROM gauges ORDER BY id;
SET search_path = ''; SELECT sum(doubled) FROM app.gauges;
-- @sync
CREATE OR REPLACE FUNCTION app.inner_part(n int) RETURNS int LANGUAGE sql IMMUTABLE RETURN n * 3;
-- @sync
-- The first update keeps the value that the old function gave, and the second computes a new one.
SET search_path = app;
UPDATE gauges SET level = 7 WHERE id = 1;
UPDATE gauges SET id = 5 WHERE id = -1;
-- @query
SELECT id, doubled FROM app.gauges ORDER BY id;

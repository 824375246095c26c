-- Tables with the most columns allowed, with none, with no rows, and with one very large value.
SELECT format('CREATE TABLE wide (id int PRIMARY KEY, %s)', string_agg(format('c%s int2', g), ', ')) FROM generate_series(1, 1599) g \gexec
SELECT format('INSERT INTO wide VALUES (1, %s), (2, %s)', string_agg(g::text, ', '), string_agg(CASE WHEN g % 3 = 0 THEN g::text ELSE 'NULL' END, ', ')) FROM generate_series(1, 1599) g \gexec
CREATE TABLE bare ();
INSERT INTO bare SELECT FROM generate_series(1, 3);
CREATE TABLE never_filled (id int PRIMARY KEY, note text);
CREATE TABLE huge (id int PRIMARY KEY, turn int, body text);
INSERT INTO huge SELECT 1, 0, string_agg(md5(g::text), '') FROM generate_series(1, 200000) g;
-- @attach
INSERT INTO wide (id, c1599) VALUES (3, -1);
UPDATE wide SET c800 = NULL, c1598 = 0 WHERE id < 3;
INSERT INTO bare SELECT FROM generate_series(1, 2);
DELETE FROM bare WHERE ctid = '(0,1)';
INSERT INTO huge SELECT 2, 0, reverse(body) FROM huge;
UPDATE huge SET turn = 1;
-- @query
SELECT id, c1, c800, c1598, c1599 FROM wide ORDER BY id;
SELECT wide FROM wide WHERE id = 2;
SELECT count(*) FROM bare;
SELECT bare FROM bare;
SELECT count(*), max(id) FROM never_filled;
SELECT * FROM never_filled WHERE id = 1;
SELECT turn, length(body), md5(body) FROM huge WHERE id = 2;

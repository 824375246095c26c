-- PostgreSQL does not receive every value that it sends, and some keys are not what their datums suggest.
CREATE TABLE pages (id int PRIMARY KEY, body xml, bodies xml[]);
CREATE TABLE signatures AS SELECT proname, proargtypes FROM pg_proc WHERE proname IN ('now', 'int4pl');
CREATE TABLE key_lists (columns int2vector, several int2vector[]);
CREATE TABLE trees AS SELECT ev_action FROM pg_rewrite WHERE ev_class = 'pg_roles'::regclass;
CREATE TABLE seats (id int PRIMARY KEY, place int UNIQUE DEFERRABLE);
INSERT INTO seats SELECT g, g FROM generate_series(-1, 2000) g;
-- @attach
INSERT INTO pages VALUES (1, E'\n\n<a/>', ARRAY[E'\n\n\n<b/>'::xml, NULL]), (2, '<?xml version="1.1"?><a>é</a>', '{}'), (3, 'text', NULL);
INSERT INTO key_lists VALUES ('', ARRAY[''::int2vector, '1 2']), ('3 1', NULL);
-- As a replica the primary does not check a deferrable key.
SET session_replication_role = replica;
INSERT INTO seats VALUES (2001, 5);
-- @query
SET xmloption = document; SELECT * FROM pages ORDER BY id;
SELECT proname, proargtypes[0], array_dims(proargtypes) FROM signatures ORDER BY proname;
SELECT id FROM seats WHERE place = 5 ORDER BY id;
SELECT id FROM seats WHERE id = 4294967295::oid::int4;

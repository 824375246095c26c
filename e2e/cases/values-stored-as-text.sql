-- Values that can only arrive as text read as they were stored, also where their input functions would refuse them.
CREATE TABLE parts (n int) PARTITION BY LIST (n);
CREATE TABLE part1 PARTITION OF parts FOR VALUES IN (1);
CREATE TABLE relations AS SELECT relname, relacl, relpartbound, c AS whole FROM pg_class c WHERE relname = 'part1';
CREATE TABLE overloads AS SELECT aggfnoid, aggsortop::regoper FROM pg_aggregate WHERE aggfnoid::text = 'pg_catalog.max';
CREATE DOMAIN positive AS int;
CREATE TYPE mixed AS (list aclitem[], n positive[], page xml, keys int2vector, shapes box[], span numrange);
CREATE TABLE nested (value mixed, several mixed[]);
INSERT INTO nested SELECT it, ARRAY[it, NULL]
FROM (SELECT ('{=r/postgres}', '[0:1]={-1,NULL}', E'\n\n\n<a/>', '', '{(1,1),(0,0);(2,2),(0,0)}', '[1.0,)')::mixed) one (it);
-- @attach
INSERT INTO relations TABLE relations;
INSERT INTO overloads TABLE overloads;
INSERT INTO nested TABLE nested;
CREATE DOMAIN checked AS int;
CREATE TYPE guarded AS (list aclitem[], n checked);
CREATE TABLE old_values AS SELECT ('{}', -1)::guarded;
ALTER DOMAIN checked ADD CHECK (VALUE > 0) NOT VALID;
-- @query
SET array_nulls = off; SET xmloption = document; SELECT * FROM nested;
SELECT relpartbound::text, (whole).relpartbound::text FROM relations;

-- Neither EXPLAIN ANALYZE nor a direct edit of the catalog fires an event trigger.
CREATE SCHEMA postgres;
CREATE TABLE public.totals AS SELECT 1 AS n;
CREATE TYPE public.level AS ENUM ('low', 'high');
CREATE TABLE public.alarms (id int PRIMARY KEY, level public.level, code varchar(2));
INSERT INTO alarms VALUES (1, 'low', 'ab');
CREATE FUNCTION public.answer() RETURNS int LANGUAGE sql IMMUTABLE AS 'SELECT 1';
-- @attach
EXPLAIN ANALYZE CREATE TABLE postgres.totals AS SELECT 2 AS n;
UPDATE pg_attribute SET attname = 'kind', atttypmod = 9 WHERE attrelid = 'alarms'::regclass AND attname = 'code';
INSERT INTO alarms VALUES (2, 'high', 'abcde');
UPDATE pg_enum SET enumlabel = 'slight' WHERE enumlabel = 'low';
UPDATE pg_proc SET prosrc = 'SELECT 2' WHERE proname = 'answer';
-- @query
TABLE totals
SELECT level, kind, answer() FROM alarms ORDER BY id

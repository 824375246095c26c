-- The first step of DETACH CONCURRENTLY commits before the command's end, and hides the partition.
CREATE TABLE readings (year int, id int, PRIMARY KEY (year, id)) PARTITION BY LIST (year);
CREATE TABLE old PARTITION OF readings FOR VALUES IN (1);
CREATE TABLE new PARTITION OF readings FOR VALUES IN (2);
INSERT INTO readings VALUES (1, 1), (2, 1);
-- @attach
BEGIN;
LOCK readings IN ACCESS SHARE MODE;
PREPARE TRANSACTION 'report';
SET lock_timeout = '50ms';
\set ON_ERROR_STOP off
ALTER TABLE readings DETACH PARTITION old CONCURRENTLY;
\set ON_ERROR_STOP on
COMMIT PREPARED 'report';
INSERT INTO readings VALUES (2, 2);
-- @query
SELECT * FROM readings ORDER BY year, id
SELECT * FROM old

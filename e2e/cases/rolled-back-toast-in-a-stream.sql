-- The primary streams a savepoint that it had spilled in the middle of a value, and never says that it was rolled back.
DO $$ BEGIN EXECUTE format('ALTER DATABASE %I SET logical_decoding_work_mem = ''64kB''', current_database()); END $$;
CREATE TABLE blobs (id int PRIMARY KEY, body text);
ALTER TABLE blobs ALTER body SET STORAGE EXTERNAL;
INSERT INTO blobs VALUES (-1, 'old');
-- @attach
BEGIN;
INSERT INTO blobs VALUES (0, 'kept');
SAVEPOINT s;
DELETE FROM blobs WHERE id = -1;
INSERT INTO blobs VALUES (1, repeat('x', 10000000));
-- The pause lets the sender stream the doomed rows before it can see the rollback.
SELECT pg_switch_wal(), pg_sleep(2);
ROLLBACK TO s;
COMMIT;
-- @query
SELECT id, length(body) FROM blobs ORDER BY id;

-- Changes to schema.sql, among them swaps of names, which no order of updates could apply.
ALTER TABLE people RENAME name TO t;
ALTER TABLE people RENAME nick TO name;
ALTER TABLE people RENAME t TO nick;
ALTER TABLE pairs RENAME TO t;
ALTER TABLE hollow RENAME TO pairs;
ALTER TABLE t RENAME TO hollow;
ALTER TYPE mood RENAME VALUE 'low' TO 't';
ALTER TYPE mood RENAME VALUE 'fair' TO 'low';
ALTER TYPE mood RENAME VALUE 't' TO 'fair';
ALTER ROLE "odd=r/""role, too" RENAME TO even;
ALTER ROLE clerk PASSWORD 'second';
-- The same access list in print, for another role.
DROP OWNED BY reborn;
DROP ROLE reborn;
CREATE ROLE reborn;
GRANT SELECT ON vehicles TO reborn;
REVOKE SELECT ON pg_statistic FROM staff;

DROP EXTENSION bloom CASCADE;
CREATE EXTENSION ltree;
ALTER TABLE people ADD path ltree, DROP home;
ALTER TABLE vehicles ALTER id TYPE bigint;
ALTER TABLE visits DETACH PARTITION visits_old;
CREATE TABLE visits_new PARTITION OF visits FOR VALUES FROM ('2030-01-01') TO (MAXVALUE);
ALTER TABLE scratch SET LOGGED;
ALTER POLICY own ON people USING (id < 5);
DROP RULE keep ON vehicles;
DROP MATERIALIZED VIEW names;
REFRESH MATERIALIZED VIEW never;
CREATE OR REPLACE FUNCTION bonus(pay int, rate float8 DEFAULT 0.2) RETURNS float8 IMMUTABLE RETURN pay * rate * 2;
CREATE OR REPLACE VIEW answers AS SELECT 10 %% 0.5 AS answer, 'fair'::mood;
SELECT nextval('counter');
DROP SEQUENCE unused;
REINDEX TABLE CONCURRENTLY visits_rest;
VACUUM FULL;

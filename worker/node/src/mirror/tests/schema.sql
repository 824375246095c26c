-- One or more of every kind of object that a node mirrors.
CREATE EXTENSION bloom;
CREATE EXTENSION btree_gist;
CREATE EXTENSION citext;
CREATE EXTENSION hstore;
CREATE EXTENSION pg_trgm;
CREATE EXTENSION postgres_fdw;

CREATE ROLE staff;
CREATE ROLE clerk LOGIN PASSWORD 'first' IN ROLE staff;
CREATE ROLE "odd=r/""role, too" CONNECTION LIMIT 3 VALID UNTIL '2099-01-01 12:00+05';
CREATE ROLE reborn;
ALTER ROLE clerk IN DATABASE app SET work_mem = '7MB';
ALTER DATABASE app SET app.greeting = 'it''s "here"';
GRANT SET ON PARAMETER log_statement TO staff;
REVOKE TEMPORARY ON DATABASE app FROM PUBLIC;
REVOKE EXECUTE ON FUNCTION pg_sleep(float8) FROM PUBLIC;
GRANT SELECT (rolname) ON pg_authid TO staff;
GRANT SELECT ON pg_statistic TO staff;
GRANT CREATE ON SCHEMA public TO staff;

CREATE SCHEMA "Größe.b" AUTHORIZATION staff;
CREATE COLLATION any_case (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
CREATE TYPE mood AS ENUM ('low', 'it''s', 'high');
ALTER TYPE mood ADD VALUE 'fair' BEFORE 'high';
CREATE DOMAIN amount AS numeric(8, 2) DEFAULT 0 CHECK (VALUE >= 0);
CREATE TYPE pair AS (a amount, b mood[]);
CREATE TYPE span AS RANGE (subtype = float8, subtype_diff = float8mi);
CREATE SEQUENCE counter START 100 INCREMENT 5;
CREATE SEQUENCE unused START 7;
SELECT nextval('counter'), nextval('counter');

CREATE TABLE people (
    id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    gone int,
    name citext UNIQUE,
    nick text COLLATE any_case,
    facts jsonb DEFAULT '{"a": "\\ \n"}',
    tags hstore,
    doubled int GENERATED ALWAYS AS (id * 2) STORED,
    home point,
    stay span,
    CHECK (name <> ''),
    EXCLUDE USING gist (id WITH =, stay WITH &&)
) WITH (fillfactor = 80);
ALTER TABLE people DROP gone, ADD late pair DEFAULT '(1,{low})', ALTER facts SET STATISTICS 5;
CREATE INDEX ON people USING gin (facts);
CREATE INDEX ON people USING gist ((name::text) gist_trgm_ops (siglen = 32));
CREATE INDEX ON people USING brin (id);
CREATE INDEX ON people USING hash (nick);
CREATE INDEX ON people USING spgist (home);
CREATE INDEX people_bloom ON people USING bloom (id, doubled);
CREATE INDEX ON people (lower(name) DESC NULLS LAST) INCLUDE (id) WHERE id > 0;
CREATE STATISTICS people_statistics ON id, (doubled + 1) FROM people;
CREATE TABLE visits (id serial, person int REFERENCES people, day date) PARTITION BY RANGE (day);
CREATE TABLE visits_old PARTITION OF visits FOR VALUES FROM (MINVALUE) TO ('2020-01-01');
CREATE TABLE visits_rest PARTITION OF visits DEFAULT;
CREATE INDEX ON visits (day);
CREATE TABLE vehicles (id int PRIMARY KEY);
CREATE TABLE "Größe.b".trucks (axles int) INHERITS (vehicles);
CREATE TABLE pairs OF pair;
CREATE TABLE hollow ();
CREATE UNLOGGED TABLE scratch (id serial PRIMARY KEY);
REVOKE ALL ON hollow FROM postgres;
GRANT SELECT, UPDATE (nick) ON people TO "odd=r/""role, too" WITH GRANT OPTION;
GRANT SELECT ON vehicles TO reborn;
ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO staff;
ALTER TABLE people ENABLE ROW LEVEL SECURITY;
CREATE POLICY own ON people TO staff USING (name = current_user::citext);

CREATE FUNCTION bonus(pay int, rate float8 DEFAULT 0.1) RETURNS float8 IMMUTABLE COST 3.7 RETURN pay * rate;
CREATE FUNCTION greet(VARIADIC names text[], OUT greeting text) LANGUAGE plpgsql SET search_path = ''
    AS $$ BEGIN greeting := 'hello ' || names[1]; END $$;
CREATE PROCEDURE rest() BEGIN ATOMIC SELECT 1; END;
CREATE AGGREGATE product(numeric) (sfunc = numeric_mul, stype = numeric, initcond = 1);
CREATE OPERATOR %% (leftarg = int, rightarg = float8, function = bonus);
CREATE CAST (mood AS int) WITH INOUT;
CREATE CONVERSION to_latin FOR 'UTF8' TO 'LATIN1' FROM utf8_to_iso8859_1;
CREATE TRIGGER quiet BEFORE UPDATE ON people FOR EACH ROW WHEN (old.id > 0)
    EXECUTE FUNCTION suppress_redundant_updates_trigger('an argument');
CREATE RULE keep AS ON DELETE TO vehicles DO INSTEAD NOTHING;
CREATE VIEW answers WITH (security_barrier) AS SELECT 420 %% 0.1 AS answer, 'fair'::mood;
CREATE MATERIALIZED VIEW names AS SELECT name FROM people;
CREATE UNIQUE INDEX ON names (name);
CREATE MATERIALIZED VIEW never AS SELECT 1 AS one WITH NO DATA;
CREATE TEXT SEARCH DICTIONARY plain (template = simple, stopwords = english);
CREATE TEXT SEARCH CONFIGURATION prose (copy = english);
ALTER TEXT SEARCH CONFIGURATION prose ALTER MAPPING FOR asciiword WITH plain;
CREATE SERVER elsewhere FOREIGN DATA WRAPPER postgres_fdw OPTIONS (dbname 'other');
CREATE FOREIGN TABLE remote (id int OPTIONS (column_name 'key')) SERVER elsewhere;
COMMENT ON COLUMN people.nick IS E'two\nlines';
COMMENT ON DATABASE app IS 'the shop';
COMMENT ON ROLE staff IS 'all of us';
CREATE DATABASE other;
ALTER DATABASE other SET work_mem = '9MB';

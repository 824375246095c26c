-- ICU collations sort and compare as on the primary, also where equal strings differ in their bytes.
-- @needs icu
CREATE COLLATION folded (provider = icu, locale = 'und-u-ks-level1', deterministic = false);
CREATE COLLATION numbered (provider = icu, locale = 'en-u-kn');
CREATE TABLE names (name text COLLATE folded PRIMARY KEY, file text COLLATE numbered, word text COLLATE "sv-x-icu");
CREATE INDEX ON names (file);
INSERT INTO names VALUES ('Änne', 'a10', 'zebra'), ('bob', 'a9', 'ängel');
-- @attach
INSERT INTO names VALUES ('Çelik', 'A1', 'apa');
UPDATE names SET name = 'BOB' WHERE name = 'Bob';
-- @query
SELECT * FROM names WHERE name = 'anne';
SELECT file FROM names WHERE file > 'a2' ORDER BY file;
SELECT word FROM names ORDER BY word;
SELECT min(word), max(file), count(DISTINCT name) FROM names;

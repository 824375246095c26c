-- Every built-in type arrives unchanged by the copy and by the stream.
CREATE TABLE samples (type text PRIMARY KEY, one text, other text);
INSERT INTO samples VALUES
  ('bool', 'true', 'false'),
  ('"char"', 'x', '\377'),
  ('name', 'a name', ''),
  ('int2', '-32768', '32767'),
  ('int4', '-2147483648', '2147483647'),
  ('int8', '-9223372036854775808', '9223372036854775807'),
  ('oid', '0', '4294967295'),
  ('float4', '1.17549435e-38', 'NaN'),
  ('float8', '0.1', '-0'),
  ('numeric', '-123456789012345678901234567890.0012300', 'NaN'),
  ('numeric(15,2)', '9999999999999.99', '-0.01'),
  ('money', '-92233720368547758.08', '12.34'),
  ('text', E'tab\t "quoted" \\ {a,b} \u00e9', ''),
  ('varchar(5)', 'abc  ', 'NULL'),
  ('char(5)', 'ab', ''),
  ('bytea', '\x00ff5c', ''),
  ('bit(5)', '10101', '00000'),
  ('varbit', '101010101', ''),
  ('date', '4713-01-01 BC', 'infinity'),
  ('time', '24:00:00', '00:00:00.000001'),
  ('timetz', '12:34:56.789+05:45', '00:00-15:59'),
  ('timestamp', '1999-12-31 23:59:59.999999', '-infinity'),
  ('timestamp(0)', '2024-02-29 12:00:01', '294276-12-31 23:59:59'),
  ('timestamptz', '1883-11-18 12:03:57.5-04:56:02', 'infinity'),
  ('interval', '-1 year +2 mons -3 days 04:05:06.000007', '-1 day -1 sec'),
  ('uuid', '00112233-4455-6677-8899-aabbccddeeff', 'ffffffff-ffff-ffff-ffff-ffffffffffff'),
  ('json', '{"b": 1,  "b": [2.50]}', 'null'),
  ('jsonb', '{"b": 1.10, "a": [true, null, "x"]}', '""'),
  ('jsonpath', 'strict $.a[*] ? (@ > 1)', '$'),
  ('xml', '<a b="c">d&amp;</a>', 'just text'),
  ('inet', '192.0.2.1/24', '2001:db8::1'),
  ('cidr', '192.0.2.0/24', '2001:db8::/32'),
  ('macaddr', '02:00:00:00:00:01', 'ff:ff:ff:ff:ff:ff'),
  ('macaddr8', '02:00:00:00:00:00:00:01', 'ff:ff:ff:ff:ff:ff:ff:ff'),
  ('point', '(0.1,-2e300)', '(NaN,Infinity)'),
  ('line', '{1,-1,0.1}', '{0,1,0}'),
  ('lseg', '[(0,0),(1.5,1)]', '[(0,0),(0,0)]'),
  ('box', '((0,0),(1.5,1))', '((0,0),(0,0))'),
  ('path', '[(0,0),(1,1),(2,0)]', '((0,0),(1,1))'),
  ('polygon', '((0,0),(1,1),(2,0))', '((0,0))'),
  ('circle', '<(1,2),0.3>', '<(0,0),0>'),
  ('tsvector', 'cat:1A,3 dog:2', ''),
  ('tsquery', 'cat:*A & !(dog <2> owl)', 'a'),
  ('int4range', '[1,5]', 'empty'),
  ('int8range', '(,9000000000)', '(,)'),
  ('numrange', '(1.10,2.200]', 'empty'),
  ('daterange', '[2024-01-01,infinity]', 'empty'),
  ('tsrange', '[2024-01-01 01:02:03.4,)', 'empty'),
  ('tstzrange', '[2024-01-01 00:00+02,2025-01-01 00:00-08)', 'empty'),
  ('int4multirange', '{[1,3),[7,)}', '{}'),
  ('int8multirange', '{(,0),[9000000000,)}', '{}'),
  ('nummultirange', '{[1.0,2.00]}', '{}'),
  ('datemultirange', '{[2024-01-01,2024-02-01)}', '{}'),
  ('tsmultirange', '{[2024-01-01,)}', '{}'),
  ('tstzmultirange', '{(,2024-01-01 00:00+02]}', '{}'),
  ('pg_lsn', 'FFFFFFFF/FFFFFFFF', '0/0'),
  ('pg_snapshot', '10:20:12,15', '1:1:'),
  ('txid_snapshot', '10:20:12,15', '1:1:'),
  ('tid', '(4294967295,65535)', '(0,0)'),
  ('xid', '4294967295', '0'),
  ('xid8', '18446744073709551615', '0'),
  ('cid', '7', '0'),
  ('int2vector', '1 2 3', '-1'),
  ('oidvector', '23 25', '0'),
  ('refcursor', 'portal', ''),
  ('regclass', 'pg_class', 'samples'),
  ('regtype', 'int4', 'samples'),
  ('regproc', 'now', '-'),
  ('regprocedure', 'abs(int4)', '-'),
  ('regoper', '||/', '0'),
  ('regoperator', '+(int4,int4)', '0'),
  ('regnamespace', 'pg_catalog', 'public'),
  ('regrole', 'pg_monitor', 'postgres'),
  ('regcollation', '"C"', '"POSIX"'),
  ('regconfig', 'simple', 'english'),
  ('regdictionary', 'simple', 'english_stem');
-- One column for each type, and one for an array of it.
SELECT format('CREATE TABLE keyed (id int PRIMARY KEY, turn int, %s)', string_agg(format('%I %s, %I %2$s[]', type, type, type || '[]'), ', ' ORDER BY type)) FROM samples \gexec
CREATE TABLE keyless (LIKE keyed);
CREATE PROCEDURE fill(base int) LANGUAGE plpgsql AS $$
BEGIN
  EXECUTE (SELECT format('INSERT INTO keyed VALUES (%s + 1, 0, %s), (%1$s + 2, 0, %3$s)', base,
    string_agg(format('%L, ARRAY[%1$L::%2$s, NULL, %3$L::%2$s]', one, type, other), ', ' ORDER BY type),
    string_agg(format('%L, ''{}''', other), ', ' ORDER BY type)) FROM samples);
  INSERT INTO keyed (id, turn) VALUES (base + 3, 0);
  INSERT INTO keyless SELECT keyed.* FROM keyed, generate_series(1, 2) WHERE id > base;
END $$;
CALL fill(0);
-- @attach
CALL fill(10);
-- @sync
-- A keyless row is found by all its values, whether it came by the copy or by the stream.
UPDATE keyed SET turn = 1;
UPDATE keyless SET turn = 1 WHERE ctid IN (SELECT min(ctid) FROM keyless GROUP BY id);
-- @sync
DELETE FROM keyless WHERE turn = 0 AND id IN (1, 2, 3, 11, 12);
-- @query
SELECT * FROM keyed WHERE id IN (1, 2, 11, 12) ORDER BY id;
SELECT id, turn, count(*) FROM keyless GROUP BY id, turn ORDER BY id, turn;
COPY (SELECT int8, float8, numeric, text, timestamptz, "interval", "uuid[]" FROM keyed ORDER BY id) TO STDOUT;

//! Fingerprints what a column's values depend on besides its type: generation expressions, and the names that `reg*`
//! types print.

use std::collections::HashMap;

use tailrace_model::{Generator, TableId};
use tokio_postgres::{Client, Error, Row, types::Type};

/// For each generated column of the tables in `$1`, a stamp of its expression and of all that it could call.
///
/// In 14 the column has the expression's dependencies. PostgreSQL does not record what a function's body calls, so any function whose name is in it counts.
/// Replacing a function or a configuration writes its dependencies anew, which shows a change that was undone. A GRANT
/// does not.
///
/// Nor is it recorded which text search configuration or dictionary is chosen by a function, a column, a setting or a
/// thesaurus. Then all of them count. The types 3734 and 3769 are `regconfig` and `regdictionary`.
///
/// After the stamp come the parts of a [`Generator`]: whether a user's object is used, whether one is newer than the
/// column, the settings that the functions name, and something in them whose result is never the same twice.
const GENERATORS: &str = r"
    WITH RECURSIVE used (relation, number, class, object) AS (
        SELECT adrelid, adnum, d.tableoid, d.oid
        FROM pg_attrdef d JOIN pg_attribute ON (attrelid, attnum) = (adrelid, adnum)
        WHERE adrelid = ANY ($1) AND attgenerated <> ''
      UNION
        SELECT relation, number, next.* FROM used, LATERAL (
            SELECT refclassid, refobjid FROM pg_depend
            WHERE ((classid, objid) = (class, object)
                   OR (classid, objid, objsubid) = ('pg_class'::regclass, relation, number))
              AND refclassid IN ('pg_proc'::regclass, 'pg_operator'::regclass, 'pg_ts_config'::regclass,
                                 'pg_ts_dict'::regclass)
          UNION ALL
            SELECT callee.tableoid, callee.oid FROM pg_proc caller, pg_proc callee
            WHERE class = 'pg_proc'::regclass AND caller.oid = object AND caller.probin IS NULL
              AND callee.oid >= 16384 AND strpos(lower(caller.prosrc), lower(callee.proname)) > 0
              AND (SELECT nspname !~ '^(pg_temp_|tailrace$)' FROM pg_namespace
                   WHERE oid = callee.pronamespace)
          UNION ALL
            SELECT * FROM (SELECT tableoid, oid FROM pg_ts_config UNION ALL SELECT tableoid, oid FROM pg_ts_dict) every
            WHERE CASE class
                WHEN 'pg_attrdef'::regclass THEN (
                    SELECT adbin::text ~ '(?<!const)type(id)? (3734|3769)\M'
                        -- PostgreSQL records no use of `simple`.
                        OR every.oid < 10000 AND adbin::text ~ 'consttype (3734|3769)\M'
                    FROM pg_attrdef WHERE oid = object)
                WHEN 'pg_proc'::regclass THEN (
                    SELECT oid >= 16384 AND concat(prosrc, pg_get_function_sqlbody(oid))
                        ~* 'to_tsvector|to_tsquery|ts_(headline|lexize|debug)|unaccent_dict|@@'
                    FROM pg_proc WHERE oid = object)
                WHEN 'pg_ts_dict'::regclass THEN (
                    SELECT dictinitoption ~* '\mdictionary\M' FROM pg_ts_dict WHERE oid = object)
                END) next),
    sources AS (
        SELECT relation, number, lower(coalesce(pg_get_function_sqlbody(oid), prosrc)) AS source
        FROM used JOIN pg_proc ON (class, object) = (tableoid, oid) WHERE probin IS NULL AND prolang <> 12)
    SELECT relation, number, array_agg((object, CASE class
        WHEN 'pg_attrdef'::regclass THEN (SELECT xmin::text FROM pg_attrdef WHERE oid = object)
        WHEN 'pg_proc'::regclass THEN (
            SELECT hashtextextended((prosrc, probin, prosqlbody, proargdefaults, proconfig, proisstrict, ARRAY(
                SELECT xmin::text FROM pg_depend
                WHERE (classid, objid, refclassid) = (class, object, 'pg_namespace'::regclass)))::text, 0)::text
            FROM pg_proc WHERE oid = object)
        WHEN 'pg_ts_dict'::regclass THEN (SELECT xmin::text FROM pg_ts_dict WHERE oid = object)
        WHEN 'pg_ts_config'::regclass THEN (SELECT array_agg(xmin::text ORDER BY maptokentype, mapseqno)::text
                                            FROM pg_ts_config_map WHERE mapcfg = object) || (
            SELECT coalesce(max(xmin::text), '') FROM pg_depend WHERE (classid, objid, deptype) = (class, object, 'n'))
        END)::text ORDER BY class, object)::text,
        bool_or(class <> 'pg_attrdef'::regclass AND object >= 16384),
        bool_or(object >= 16384 AND EXISTS (
            SELECT FROM pg_attrdef own, (
                SELECT xmin, cmin FROM pg_depend
                WHERE class IN ('pg_proc'::regclass, 'pg_ts_config'::regclass)
                  AND (classid, objid, deptype) = (class, object, 'n')
                UNION ALL SELECT xmin, cmin FROM pg_ts_dict WHERE (tableoid, oid) = (class, object)) written
            WHERE (adrelid, adnum) = (relation, number)
              AND (age(written.xmin), own.cmin::text::int8) < (age(own.xmin), written.cmin::text::int8))),
        ARRAY(SELECT DISTINCT name[1]
              FROM sources s, regexp_matches(source, '\mcurrent_setting\s*\(\s*''([\w.]+)''', 'g') name
              WHERE (s.relation, s.number) = (used.relation, used.number) ORDER BY 1),
        (SELECT min(obstacle) FROM sources s, LATERAL (
             SELECT substring(source FROM '\m(current_(?:date|time|timestamp|user|role)|localtime(?:stamp)?|session_user)\M')
             UNION ALL SELECT substring(source FROM '(''(?:now|today|tomorrow|yesterday)'')')
             UNION ALL SELECT 'age()' WHERE source ~ '\mage\s*\([^,()]*\)'
             UNION ALL SELECT 'current_setting()' WHERE source ~ '\mcurrent_setting\s*\((?!\s*''[\w.]+''(::text)?\s*[,)])'
             UNION ALL SELECT proname || '()' FROM regexp_matches(source, '(\w+)\s*\(', 'g') called, pg_proc
             WHERE proname = called[1]::name AND prolang IN (12, 13)
               AND (provolatile = 'v' OR provolatile = 's' AND pronargs = 0)) found (obstacle)
         WHERE (s.relation, s.number) = (used.relation, used.number))
    FROM used GROUP BY relation, number";

/// The catalogs, besides those of the table itself, that a generated column's stamp is made from.
pub(super) const CALLABLE: [&str; 5] =
    ["pg_proc", "pg_operator", "pg_ts_config", "pg_ts_config_map", "pg_ts_dict"];

/// For each type that prints an OID as a name, a query for the names that it could print.
pub(super) const NAMES: &[(Type, &str)] = &[
    (Type::ACLITEM, ROLES),
    (Type::REGROLE, ROLES),
    (Type::REGNAMESPACE, "SELECT oid, nspname::text, oid FROM pg_namespace"),
    (Type::REGCLASS, "SELECT oid, relname::text, relnamespace FROM pg_class"),
    (Type::REGTYPE, TYPES),
    (Type::REGPROC, FUNCTIONS),
    (Type::REGPROCEDURE, FUNCTIONS),
    (Type::REGPROCEDURE, TYPES),
    (Type::REGOPER, OPERATORS),
    (Type::REGOPERATOR, OPERATORS),
    (Type::REGOPERATOR, TYPES),
    (Type::REGCOLLATION, "SELECT oid, collname::text, collnamespace FROM pg_collation"),
    (Type::REGCONFIG, "SELECT oid, cfgname::text, cfgnamespace FROM pg_ts_config"),
    (Type::REGDICTIONARY, "SELECT oid, dictname::text, dictnamespace FROM pg_ts_dict"),
];
const ROLES: &str = "SELECT oid, rolname::text, 'pg_catalog'::regnamespace::oid FROM pg_roles";
const TYPES: &str = "SELECT oid, typname::text, typnamespace FROM pg_type";
const FUNCTIONS: &str = "SELECT oid, proname::text, pronamespace FROM pg_proc";
const OPERATORS: &str = "SELECT oid, oprname::text, oprnamespace FROM pg_operator";

pub(super) async fn generator_stamps(
    client: &Client,
    tables: &[u32],
) -> Result<HashMap<(TableId, i16), (String, Option<Generator>)>, Error> {
    if tables.is_empty() {
        return Ok(HashMap::new());
    }
    let rows = client.query_typed(GENERATORS, &[(&tables, Type::OID_ARRAY)]).await?;
    let generator = |row: &Row| Generator {
        is_replaced: row.get(4),
        settings: row.get(5),
        obstacle: row.get(6),
        kept_nulls: None,
    };
    let described = |row: &Row| (row.get(2), row.get::<_, bool>(3).then(|| generator(row)));
    Ok(rows.iter().map(|row| ((TableId(row.get(0)), row.get(1)), described(row))).collect())
}

/// Returns a checksum of the qualified names that one of the queries in [`NAMES`] gives.
pub(super) async fn names_stamp(client: &Client, names: &str) -> Result<String, Error> {
    let query = format!(
        "SELECT coalesce(sum(hashtextextended((named.oid, nspname, name)::text, 0)), 0)::text
         FROM ({names}) named (oid, name, namespace) JOIN pg_namespace n ON n.oid = namespace
         WHERE nspname !~ '^(pg_toast|pg_temp_|tailrace$)'"
    );
    client.query_one(&query, &[]).await?.try_get(0)
}

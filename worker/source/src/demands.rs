//! What a primary's database asks of a node's machine, and what it holds that no node can follow.

use std::collections::BTreeMap;

use tailrace_model::{
    Problem,
    mirror::{DEFAULT_COLLATION, Database, FORMAT, LOCALE_COLUMNS, LibraryFunction, sort_order_query},
};

use crate::{Requirement, Session, Source, error::Result};

pub struct Demands {
    /// Without settings or login rules, and with the order of the default collation only.
    pub database: Database,
    pub functions: Vec<LibraryFunction>,
    /// Missed if an extension would make nodes answer wrongly.
    pub followed: Requirement,
    pub advice: Vec<&'static str>,
}

const TIMESCALE: &str = "nodes read TimescaleDB's hypertables as inherited tables. They refuse its functions, and all \
                         hypertables and inherited tables once one uses compression. The proxy sends those queries to \
                         the primary.";

/// Changes nothing, and needs nothing installed.
pub async fn demands(source: &Source) -> Result<Demands> {
    let session = source.connect().await?;
    let has_timescale = "SELECT EXISTS (SELECT FROM pg_extension WHERE extname = 'timescaledb')";
    let has_timescale: bool = session.query_typed_one(has_timescale, &[]).await?.try_get(0)?;
    Ok(Demands {
        database: database(&session).await?,
        functions: functions(&session).await?,
        followed: Requirement { name: "extensions can be followed", problem: obstacle(&session).await? },
        advice: Vec::from_iter(has_timescale.then_some(TIMESCALE)),
    })
}

async fn database(session: &Session) -> Result<Database> {
    let query = format!(
        "SELECT (current_setting('server_version_num')::int / 10000)::oid, oid, getdatabaseencoding()::text,
                ARRAY(SELECT to_jsonb(d) ->> name FROM unnest('{{{}}}'::text[]) name), ({})
         FROM pg_database d WHERE datname = current_database()",
        LOCALE_COLUMNS.join(","),
        sort_order_query(r#"pg_catalog."default""#),
    );
    let row = session.query_typed_one(&query, &[]).await?;
    let locale = LOCALE_COLUMNS.iter().zip(row.try_get::<_, Vec<Option<String>>>(3)?);
    Ok(Database {
        format: FORMAT,
        major_version: row.try_get(0)?,
        oid: row.try_get(1)?,
        name: String::new(),
        encoding: row.try_get(2)?,
        locale: locale.filter_map(|(column, value)| Some(((*column).to_owned(), value?))).collect(),
        sort_orders: [(DEFAULT_COLLATION, row.try_get(4)?)].into(),
        settings: BTreeMap::new(),
        login_rules: None,
    })
}

async fn functions(session: &Session) -> Result<Vec<LibraryFunction>> {
    const IN_C: &str = "
        SELECT DISTINCT coalesce('the extension ' || extname, 'a function in ' || pronamespace::regnamespace::text),
               probin, prosrc
        FROM pg_proc p
        LEFT JOIN pg_depend ON (classid, objid, deptype) = (p.tableoid, p.oid, 'e')
        LEFT JOIN pg_extension e ON e.oid = refobjid
        WHERE p.oid >= 16384 AND prolang = 13";
    let function = |row: &tokio_postgres::Row| {
        Ok(LibraryFunction { owner: row.try_get(0)?, library: row.try_get(1)?, symbol: row.try_get(2)? })
    };
    session.query_typed(IN_C, &[]).await?.iter().map(function).collect()
}

/// These extensions change what a table shows, through hooks that a node does not have.
async fn obstacle(session: &Session) -> Result<Option<Problem>> {
    const FACTS: &str = "
        SELECT to_regclass('pg_catalog.pg_dist_partition') IS NOT NULL,
               (SELECT min(c.oid::regclass::text) FROM pg_class c JOIN pg_am a ON a.oid = relam WHERE amname = 'columnar'),
               EXISTS (SELECT FROM pg_extension WHERE extname = 'anon')
                   AND EXISTS (SELECT FROM pg_shseclabel WHERE provider = 'anon' AND label ~* '^\\s*masked')";
    const DISTRIBUTES: &str = "SELECT EXISTS (SELECT FROM pg_catalog.pg_dist_partition)";
    let facts = session.query_typed_one(FACTS, &[]).await?;
    Ok(if facts.try_get(0)? && session.query_typed_one(DISTRIBUTES, &[]).await?.try_get(0)? {
        Some(Problem::new(
            "Citus keeps the rows of distributed tables in shards, whose changes a replica does not see",
            "Attach a database that has no distributed tables.",
        ))
    } else if let Some(table) = facts.try_get::<_, Option<&str>>(1)? {
        Some(Problem::new(
            format!("{table} is a columnar table, whose changes are not in the logical stream"),
            "Convert each columnar table to the access method heap.",
        ))
    } else if facts.try_get(2)? {
        Some(Problem::new(
            "the extension anon masks data for some roles, and nodes would show it to them unmasked",
            "Keep those roles from reaching nodes and proxies, or mask with views.",
        ))
    } else {
        None
    })
}

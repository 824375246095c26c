//! What a primary's database asks of a node's machine, and what it holds that no node can follow.

use std::collections::BTreeMap;

use tailrace_client::{ConnectionInfo, Result};
use tailrace_model::mirror::{
    DEFAULT_COLLATION, Database, FORMAT, LOCALE_COLUMNS, LibraryFunction, sort_order_query,
};

use crate::{Requirement, Session, unfollowed};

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
pub async fn demands(source: &ConnectionInfo) -> Result<Demands> {
    let session = Session::connect(source).await?;
    let has_timescale = "SELECT EXISTS (SELECT FROM pg_extension WHERE extname = 'timescaledb')";
    let has_timescale: bool = session.query_typed_one(has_timescale, &[]).await?.try_get(0)?;
    let obstacle = unfollowed::obstacle(&session).await?;
    Ok(Demands {
        database: database(&session).await?,
        functions: functions(&session).await?,
        followed: Requirement {
            name: "extensions can be followed",
            problem: obstacle.map(|it| it.problem()),
        },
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

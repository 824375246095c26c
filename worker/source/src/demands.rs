//! What a node's machine needs in order to serve a database, and what the database holds that no node can replicate.

use tailrace_client::{ConnectionInfo, Result};
use tailrace_model::mirror::{Database, LibraryFunction};

use crate::{Requirement, Session, catalog::database, unfollowed};

pub struct Demands {
    /// Without settings or login rules, and with the order of the default collation only.
    pub database: Database,
    pub functions: Vec<LibraryFunction>,
    /// Missed if an extension would make nodes answer wrongly.
    pub followed: Requirement,
}

/// Reads what nodes would need. It changes nothing, and needs nothing installed.
pub async fn demands(source: &ConnectionInfo) -> Result<Demands> {
    let session = Session::connect(source).await?;
    let obstacle = unfollowed::obstacle(&session).await?;
    Ok(Demands {
        database: database::read_locale(&session).await?,
        functions: functions(&session).await?,
        followed: Requirement {
            name: "extensions can be followed",
            problem: obstacle.map(|it| it.problem()),
        },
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

//! Statements are drawn from the twin's real catalog, so the generator keeps no model of PostgreSQL.

use anyhow::{Context, Result};
use tailrace_e2e::Session;

pub struct Object {
    pub kind: String,
    /// Quoted, and with its schema if it has one.
    pub name: String,
    /// The table or type that it is part of, or inherits from.
    pub parent: String,
    /// Of a column, or under a domain.
    pub type_name: String,
    flags: String,
}

impl Object {
    /// objects.sql sets the flags.
    pub fn is(&self, flag: &str) -> bool {
        self.flags.split(' ').any(|set| set == flag)
    }

    /// Names begin with letters that tell what they were made for, and keep them when renamed.
    pub fn is_named(&self, prefix: &str) -> bool {
        self.name.trim_start_matches('"').starts_with(prefix)
    }
}

pub fn prepare(session: &Session) -> Result<()> {
    session.sql(concat!("SET enable_seqscan = off;\n", include_str!("objects.sql")))?;
    // The plan is kept. With scans it would take longer than the statements that are drawn from it.
    session.sql("EXECUTE objects; RESET enable_seqscan").map(drop)
}

pub fn read(session: &Session) -> Result<Vec<Object>> {
    let parse = |row: &String| {
        let [kind, name, parent, type_name, flags] =
            Vec::from_iter(row.split('|').map(str::to_owned)).try_into().ok()?;
        Some(Object { kind, name, parent, type_name, flags })
    };
    let rows = session.rows("EXECUTE objects")?;
    let mut objects: Vec<_> = rows.iter().map(parse).collect::<Option<_>>().context("a name holds a |")?;
    // An old snapshot still lists what has been dropped, under a number or as ???.
    objects.retain(|object| !object.name.starts_with(|first: char| first.is_ascii_digit() || first == '?'));
    Ok(objects)
}

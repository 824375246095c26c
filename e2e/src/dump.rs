//! `pg_dump`, of a primary or a node.

use std::{process::Command, thread};

use anyhow::{Result, anyhow};
use tailrace_testkit::{output, pg_bin};

use crate::{Order, same_rows};

/// A dump of all but Tailrace's schemas and the tables' access methods, which 14 has no flag to leave out.
pub fn dump(uri: &str, arguments: &[&str]) -> Result<String> {
    let mut command = Command::new(pg_bin().join("pg_dump"));
    let dump = output(command.args(["--exclude-schema=tailrace*", "--dbname", uri]).args(arguments))?;
    Ok(dump
        .split_inclusive('\n')
        .filter(|line| !line.starts_with("SET default_table_access_method"))
        .collect())
}

/// The statements of a dump of the schema, without those in which a node differs by design.
fn schema(uri: &str) -> Result<Vec<String>> {
    let dump = dump(uri, &["--schema-only", "--create", "--no-publications"])?;
    // The \restrict lines hold a random key.
    let lines =
        dump.lines().filter(|line| !line.is_empty() && !line.starts_with("--") && !line.starts_with('\\'));
    let ours = [" REPLICA IDENTITY ", " EVENT TRIGGER ", " ACCESS METHOD tailrace"];
    let text: String = lines.flat_map(|line| [line, "\n"]).collect();
    let statements =
        text.split(";\n").filter(|statement| !ours.iter().any(|words| statement.contains(words)));
    // pg_dump lists the roles' settings in the order in which their rows happen to lie.
    let (mut settings, rest): (Vec<_>, Vec<_>) =
        statements.map(str::to_owned).partition(|statement| statement.starts_with("ALTER ROLE "));
    settings.sort_unstable();
    Ok([rest, settings].concat())
}

/// Checks that both dump the same schema, database settings included.
pub fn same_schema(primary: &str, node: &str) -> Result<()> {
    let (want, got) = thread::scope(|scope| {
        let want = scope.spawn(|| schema(primary));
        let got = schema(node);
        (want.join(), got)
    });
    same_rows("pg_dump --schema-only", Order::Same, want.map_err(|_| anyhow!("the dump panicked"))??, got?)
}

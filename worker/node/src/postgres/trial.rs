//! Finds out what a node on this machine would lack, in a cluster that is made as a node's is and then removed.

use std::{collections::BTreeMap, fs};

use anyhow::{Context, Result};
use tailrace_model::{
    Problem,
    mirror::{DEFAULT_COLLATION, Database, LibraryFunction, sort_order_query},
};

use super::{NodeDir, programs::Programs, secrets, setup};
use crate::failure::{Failure, sorts_otherwise};

/// How a node on this machine would fare.
pub enum Trial {
    CannotStart(Problem),
    Serves {
        sorts_alike: bool,
        /// By their owner, why functions in C cannot run.
        unusable: BTreeMap<String, String>,
    },
}

/// Finds out how a node on this machine would fare. Fails if it cannot tell, as without PostgreSQL's programs.
pub async fn trial(database: &Database, functions: &[LibraryFunction]) -> Result<Trial> {
    let programs = Programs::find(database.major_version).await.map_err(Failure::into_error)?;
    let folder = tempfile::Builder::new().prefix("tailrace-").tempdir().context("cannot make a folder")?;
    let node_dir = NodeDir::prepare(folder.path())?;
    // Scripts run in the database of this name.
    let database = Database { name: "template1".into(), ..database.clone() };
    programs.copy_library(&node_dir)?;
    setup::create_cluster(&programs, &node_dir, &database, &secrets::new_password())
        .await
        .map_err(Failure::into_error)?;

    let file = node_dir.data_dir().join("findings");
    if let Err(error) =
        setup::run_single_user(&programs, &node_dir, &script(functions, &file.to_string_lossy())).await
    {
        let message = error.to_string();
        let cause =
            message.lines().rfind(|line| line.contains("locale") || line.contains("ICU")).ok_or(error)?;
        let cause = cause.split_once(":  ").map_or(cause, |(_, words)| words);
        return Ok(Trial::CannotStart(sorts_otherwise(&database, cause)));
    }
    let findings = String::from_utf8_lossy(&fs::read(&file)?).into_owned();
    let (mut sorts_alike, mut unusable) = (false, BTreeMap::new());
    for (place, finding) in findings.lines().filter_map(|line| line.split_once('\t')) {
        match place.parse::<usize>()?.checked_sub(1).and_then(|at| functions.get(at)) {
            Some(function) => _ = unusable.insert(function.owner.clone(), finding.to_owned()),
            None => {
                sorts_alike = database.sort_orders.get(&DEFAULT_COLLATION).is_some_and(|it| it == finding)
            }
        }
    }
    if !sorts_alike && database.sorting_library().is_none() {
        return Ok(Trial::CannotStart(sorts_otherwise(&database, "the order differs")));
    }
    Ok(Trial::Serves { sorts_alike, unusable })
}

/// Writes the order's digest after a 0, and each function's problem after its place in the list.
fn script(functions: &[LibraryFunction], file: &str) -> String {
    let text = |text: &str| format!("convert_from('\\x{}', 'SQL_ASCII')", hex::encode(text));
    // `CREATE FUNCTION` would load the library and run its start-up code.
    let examine = |(at, function): (usize, &LibraryFunction)| {
        format!(
            "INSERT INTO findings SELECT {}, examine({}, {});",
            at + 1,
            text(&function.library),
            text(&function.symbol)
        )
    };
    format!(
        "CREATE TABLE findings (place int, finding text);
         CREATE FUNCTION stand_in() RETURNS void LANGUAGE sql AS '';
         CREATE FUNCTION examine(text, text) RETURNS text LANGUAGE sql AS $$
             UPDATE pg_proc SET prolang = 13, probin = $1, prosrc = $2 WHERE proname = 'stand_in';
             SELECT tailrace.function_problem('stand_in'::regproc) $$;
         {}
         INSERT INTO findings SELECT 0, ({});
         COPY (SELECT * FROM findings WHERE finding IS NOT NULL) TO '{}';",
        String::from_iter(functions.iter().enumerate().map(examine)),
        sort_order_query(r#"pg_catalog."default""#),
        file.replace('\'', "''"),
    )
}

//! Makes a cluster whose only database has the primary's OID, name and locale, and holds our own objects.
//!
//! It takes two steps. A blank cluster is the same for every node, so it is usually [ready-made](ready_made).
//! Adapting it to one primary and one agent changes two rows. That is enough for the reason that
//! `CREATE DATABASE` can give `template0` any locale: a new catalog holds only ASCII, sorted bytewise.

use std::{fs, io::Write, path::Path, process::Stdio};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;
use tailrace_model::mirror::{AGENT_ROLE, Database, LOCALE_COLUMNS, NODE_OIDS};
use tokio::{io::AsyncWriteExt, process::Command};
use tracing::info;

use super::{NodeDir, baseline, programs::Programs, ready_made, secrets};
use crate::failure::Failure;

const OWN_OBJECTS: [&str; 6] = [
    include_str!("../../../extension/sql/graph.sql"),
    include_str!("../../../extension/sql/reading.sql"),
    include_str!("../../../extension/sql/mirroring.sql"),
    include_str!("../../../extension/sql/history.sql"),
    include_str!("../../../extension/sql/settings.sql"),
    include_str!("../../../extension/sql/unavailable.sql"),
];

const INITDB: [&str; 7] = [
    "--no-sync",
    "--no-instructions",
    "--auth=reject",
    "--username=postgres",
    "--wal-segsize=1",
    "--no-locale",
    // It takes a name's bytes in whichever encoding the database is to have.
    "--encoding=SQL_ASCII",
];

const SINGLE_USER: [&str; 10] = [
    "--single",
    "-j",
    "-F",
    "--exit_on_error=on",
    "--log_min_error_statement=panic",
    "--log_checkpoints=off",
    "--jit=off",
    // Less memory to set up.
    "--shared_buffers=8MB",
    "--max_connections=1",
    // Two of our tables are in `pg_catalog`.
    "--allow_system_table_mods=on",
];

/// The OID of `template1`, which becomes the primary's database. No other has one OID in all versions.
const FIRST_DATABASE: u32 = 1;

/// The file in a blank cluster that says how it was made.
const RECIPE: &str = "tailrace_recipe";

pub(super) async fn create_cluster(
    programs: &Programs,
    node_dir: &NodeDir,
    database: &Database,
    agent_password: &str,
) -> Result<(), Failure> {
    let file = programs.ready_made();
    let from_ready_made = async {
        ready_made::unpack(&file, node_dir)?;
        check_recipe(node_dir)?;
        adapt(programs, node_dir, database, agent_password).await
    };
    let Err(why) = from_ready_made.await else { return Ok(()) };
    info!("the node runs initdb, since it cannot use {}: {why:#}. `make install` renews it.", file.display());
    create_blank(programs, node_dir).await?;
    Ok(adapt(programs, node_dir, database, agent_password).await?)
}

/// Writes the ready-made cluster, unless the one that is there will do.
pub(crate) async fn prepare(major_version: u32) -> Result<(), Failure> {
    let folder = tempfile::Builder::new().prefix("tailrace-").tempdir().context("cannot make a folder")?;
    let (node_dir, programs) = (NodeDir::prepare(folder.path())?, Programs::find(major_version).await?);
    let file = programs.ready_made();
    let trial = async {
        ready_made::unpack(&file, &node_dir)?;
        check_recipe(&node_dir)?;
        run_single_user(&programs, &node_dir, "").await
    };
    if trial.await.is_err() {
        programs.copy_library(&node_dir)?;
        create_blank(&programs, &node_dir).await?;
        ready_made::pack(&node_dir, &file).with_context(|| format!("cannot write {}", file.display()))?;
    }
    Ok(())
}

async fn create_blank(programs: &Programs, node_dir: &NodeDir) -> Result<(), Failure> {
    let data = node_dir.data_dir();
    node_dir.empty_data_dir()?;
    // Not a signal that initdb can catch: it would clean up a folder that the next agent is filling.
    let command = |name| programs.command(name, node_dir, Signal::SIGKILL);
    // The extension writes the pages of empty indexes without checksums.
    let no_checksums = (programs.major >= 18).then_some("--no-data-checksums");
    run(command("initdb").args(INITDB).args(no_checksums).arg(&data), "").await?;
    // Outside single-user mode, PostgreSQL assigns no OID below 16384.
    run(command("pg_resetwal").args(["--next-oid", &NODE_OIDS.start.to_string()]).arg(&data), "").await?;
    run_single_user(programs, node_dir, &(own_objects() + &baseline::save_layouts(node_dir))).await?;
    run_single_user(programs, node_dir, &baseline::save_entries(node_dir)?).await?;
    for template in fs::read_dir(data.join("base"))? {
        let template = template?;
        if template.file_name() != FIRST_DATABASE.to_string().as_str() {
            fs::remove_dir_all(template.path())?;
        }
    }
    Ok(fs::File::create_new(data.join(RECIPE))?.write_all(recipe(node_dir)?.as_bytes())?)
}

fn own_objects() -> String {
    // The server runs in its data folder, and the library is beside that.
    let own_objects = OWN_OBJECTS.concat().replace("MODULE_PATHNAME", &format!("../{}", NodeDir::LIBRARY));
    format!(
        // The only tables among the mirrored rows that initdb makes. They come back as tables of ours.
        "DROP TABLE information_schema.sql_features, information_schema.sql_implementation_info,
                    information_schema.sql_parts, information_schema.sql_sizing;
         {own_objects}
         CREATE ROLE agent SUPERUSER LOGIN;
         UPDATE pg_authid SET rolname = '{AGENT_ROLE}' WHERE rolname = 'agent' AND oid < {};
         DELETE FROM pg_database WHERE oid <> {FIRST_DATABASE};",
        NODE_OIDS.end
    )
}

/// All that this program puts into a blank cluster. PostgreSQL's part is not in it: a server refuses a folder that
/// it cannot run, and what differs between minor versions is replaced with the primary's rows.
fn recipe(node_dir: &NodeDir) -> Result<String> {
    Ok([INITDB.join(" "), own_objects(), baseline::query(node_dir)?].join("\n"))
}

fn check_recipe(node_dir: &NodeDir) -> Result<()> {
    let found = fs::read(node_dir.data_dir().join(RECIPE)).ok();
    ensure!(found == Some(recipe(node_dir)?.into_bytes()), "it is for another version of Tailrace");
    Ok(())
}

async fn adapt(
    programs: &Programs,
    node_dir: &NodeDir,
    database: &Database,
    agent_password: &str,
) -> Result<()> {
    secrets::renew_nonce(&node_dir.data_dir())?;
    let text = |text: &str| format!("convert_from('\\x{}', 'SQL_ASCII')", hex::encode(text));
    let mut locale = String::new();
    for (column, value) in LOCALE_COLUMNS.iter().filter_map(|&it| Some((it, database.locale.get(it)?))) {
        let cast = if column == "datlocprovider" { r#"::"char""# } else { "" };
        locale += &format!(", {column} = {}{cast}", text(value));
    }
    let script = format!(
        "UPDATE pg_authid SET rolpassword = {} WHERE rolname = '{AGENT_ROLE}';
         UPDATE pg_database SET oid = {}, datname = {}, encoding = pg_char_to_encoding({}){locale};",
        secrets::verifier_sql(agent_password),
        database.oid,
        text(&database.name),
        text(&database.encoding),
    );
    run_single_user(programs, node_dir, &script).await?;
    let folder_of = |oid: u32| node_dir.data_dir().join("base").join(oid.to_string());
    fs::rename(folder_of(FIRST_DATABASE), folder_of(database.oid))
        .context("cannot rename the node's database")
}

/// Runs a script in single-user mode.
pub(super) async fn run_single_user(programs: &Programs, node_dir: &NodeDir, script: &str) -> Result<()> {
    let mut postgres = programs.command("postgres", node_dir, Signal::SIGKILL);
    postgres.args(SINGLE_USER).arg("-D").arg(node_dir.data_dir()).arg("template1");
    // A semicolon and an empty line would end the input early.
    run(&mut postgres, &script.replace(";\n", "; \n")).await
}

async fn run(command: &mut Command, input: &str) -> Result<()> {
    let program = Path::new(command.as_std().get_program()).display().to_string();
    command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::piped()).kill_on_drop(true);
    let mut child = command.spawn().with_context(|| format!("cannot run {program}"))?;
    let mut stdin = child.stdin.take().expect("it was asked for a pipe");
    let feed = async move { stdin.write_all(input.as_bytes()).await };
    let (fed, done) = tokio::join!(feed, child.wait_with_output());
    let done = done?;
    let message = String::from_utf8_lossy(&done.stderr);
    // A tab continues the statement that failed, which can run to pages.
    let message = Vec::from_iter(message.trim().lines().filter(|line| !line.starts_with('\t')));
    ensure!(done.status.success(), "{program} failed: {}", message.join("\n"));
    Ok(fed?)
}

//! What several topics need.

use std::{env, fs, ops::Range, path::Path, process::Command};

use anyhow::{Context, Result, ensure};
use tailrace_e2e::{Outcome, Session, TOKEN, Tailrace, api, eventually, run_to_end, tailrace};
use tailrace_proto::ResyncRequest;
use tailrace_testkit::{PASSWORD, Postgres, output};

/// One table with a key and one without.
pub const NOTES: &str = "
    CREATE TABLE notes (id int PRIMARY KEY, body text);
    INSERT INTO notes SELECT g, 'note ' || g FROM generate_series(1, 100) g;
    CREATE TABLE marks (n int);
    INSERT INTO marks VALUES (1), (1), (2);";

/// Inserts, updates and deletes in the tables of [`NOTES`]. It can be run any number of times.
pub const CHANGE_NOTES: &str = "
    BEGIN;
    INSERT INTO notes SELECT max(id) + 1, 'new' FROM notes;
    UPDATE notes SET body = body || '+' WHERE id % 10 = 0;
    DELETE FROM notes WHERE id = (SELECT min(id) FROM notes);
    UPDATE marks SET n = n + 1;
    COMMIT;";

/// What ingest may warn of when its primary goes away.
pub const LOST_PRIMARY: &[&str] = &["not following the primary"];

/// What a node may warn of when its ingest goes away.
pub const LOST_INGEST: &[&str] = &["cannot follow ingest"];

pub fn primary_with(script: &str) -> Result<Postgres> {
    let primary = Postgres::start(&[])?;
    primary.sql(script)?;
    Ok(primary)
}

/// What the database has of the kinds of object that Tailrace makes or alters.
pub fn traces(primary: &Postgres) -> Result<String> {
    primary.sql(
        "SELECT nspname FROM pg_namespace WHERE nspname LIKE 'tailrace%' UNION ALL SELECT evtname FROM pg_event_trigger
         UNION ALL SELECT pubname FROM pg_publication UNION ALL SELECT slot_name FROM pg_replication_slots
         UNION ALL SELECT relname FROM pg_class WHERE relreplident = 'f'",
    )
}

/// For [`copies_logged`].
pub fn logging_primary_with(script: &str) -> Result<Postgres> {
    let primary = Postgres::start(&["log_statement = all"])?;
    primary.sql(script)?;
    Ok(primary)
}

/// A resync that the replica has accepted. Unlike the command, it lets the test go on.
pub struct Resync(pub ResyncRequest);

impl Resync {
    pub fn request(replica: &Tailrace, table: &str) -> Result<Self> {
        let resync =
            Self(ResyncRequest { request_id: rand::random::<u64>().to_string(), tables: vec![table.into()] });
        resync.is_complete(replica)?;
        Ok(resync)
    }

    pub fn is_complete(&self, replica: &Tailrace) -> Result<bool> {
        let progress = api::call(replica.api(), TOKEN, async |client| client.resync(self.0.clone()).await)??;
        Ok(progress.into_inner().complete)
    }

    pub fn finish(self, replica: &Tailrace) -> Result<()> {
        replica.until(&format!("the resync of {:?} ends", self.0.tables), || self.is_complete(replica))
    }
}

/// Runs a `tailrace` command that ends by itself.
pub fn command(arguments: &[&str]) -> Result<Outcome> {
    run_to_end(&mut tailrace(arguments)?)
}

pub fn mentions(text: &str, fragments: &[&str]) -> Result<()> {
    for fragment in fragments {
        ensure!(text.to_lowercase().contains(&fragment.to_lowercase()), "{fragment:?} is not in: {text}");
    }
    Ok(())
}

/// The output holds one message, with this in its cause and that in its fix, and no password.
pub fn one_problem(text: &str, cause: &[&str], fix: &[&str]) -> Result<()> {
    let (before, after) = text.split_once("Fix: ").with_context(|| format!("no fix is given: {text}"))?;
    ensure!(!after.contains("Fix: "), "more than one message: {text}");
    ensure!(!text.contains(PASSWORD), "the password is shown: {text}");
    mentions(before, cause)?;
    mentions(after, fix)
}

/// How many COPY commands have read the table, by the log of a primary with `log_statement = all`.
pub fn copies_logged(primary: &Postgres, table: &str) -> Result<usize> {
    let log = fs::read(primary.log_path())?;
    Ok(String::from_utf8_lossy(&log)
        .lines()
        .filter(|line| line.contains("COPY") && line.contains(table))
        .count())
}

/// Waits until another session on the same server queues for a lock of this mode.
pub fn await_lock_queue(observer: &Session, mode: &str) -> Result<()> {
    let queued = format!("SELECT count(*) > 0 FROM pg_locks WHERE NOT granted AND mode = '{mode}'");
    eventually("a session waits for its lock", || Ok(observer.sql(&queued)? == "t"))
}

/// The seeds that a variable lists, or else the usual ones.
pub fn seeds(variable: &str, usual: Range<u64>) -> Result<Vec<u64>> {
    let Ok(text) = env::var(variable) else { return Ok(usual.collect()) };
    let parse = |part: &str| match part.split_once("..") {
        Some((first, end)) => Some(first.parse().ok()?..end.parse().ok()?),
        None => part.parse().ok().and_then(|seed: u64| Some(seed..seed.checked_add(1)?)),
    };
    let ranges: Option<Vec<_>> =
        text.split(',').map(|part| parse(part).filter(|range| !range.is_empty())).collect();
    let ranges =
        ranges.with_context(|| format!("set {variable} to numbers and ranges, such as 7,100..300"))?;
    Ok(ranges.into_iter().flatten().collect())
}

pub fn joined<T>(thread: std::thread::ScopedJoinHandle<'_, T>) -> T {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// With its owners and modes.
pub fn copy_folder(from: &Path, to: &Path) -> Result<()> {
    tailrace_testkit::output(Command::new("cp").arg("-a").args([from, to])).map(drop)
}

/// A folder of locales in which `xx_XX.UTF-8` is this one.
pub fn locales_with(source: &str, folder: &Path) -> Result<()> {
    fs::create_dir(folder)?;
    output(Command::new("localedef").args(["-f", "UTF-8", "-i", source]).arg(folder.join("xx_XX.UTF-8")))?;
    Ok(std::os::unix::fs::symlink("/usr/lib/locale/C.utf8", folder.join("C.UTF-8"))?)
}

/// Past the test's capture, so that a long run shows how it goes.
pub fn say(text: impl std::fmt::Display) {
    use std::io::Write;
    let _ = writeln!(std::io::stderr(), "{text}");
}

//! Every answer is a true past of the primary: pgbench's books balance on every node, at every moment.

use std::{
    collections::BTreeSet,
    sync::{Arc, Mutex, MutexGuard},
    thread,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use tailrace_e2e::{Session, TOKEN, Tailrace, api, eventually, pgbench};
use tailrace_proto::TableState;
use tailrace_testkit::Postgres;

use crate::fixtures::{LOST_INGEST, command, copies_logged, joined, mentions};

const SCALE: u32 = 10;

/// In each phase, each node must show this many different versions.
const MOVES: u64 = 10;

#[derive(Clone, Default)]
struct Findings {
    /// Balanced answers with more transactions than any before.
    moves: u64,
    transactions: u64,
    errors: u64,
    last_error: String,
    wrong: Vec<String>,
}

/// Asks one node for the sums, again and again, until dropped.
struct Auditor(Arc<Mutex<Findings>>);

impl Auditor {
    fn start(node: &Tailrace, scale: u32) -> Self {
        let auditor = Self(Arc::default());
        let (shared, uri) = (Self(auditor.0.clone()), node.uri());
        thread::spawn(move || {
            while shared.is_wanted() {
                if let Err(error) = shared.audit_one_session(&uri, scale) {
                    let mut findings = shared.findings();
                    findings.errors += 1;
                    findings.last_error = format!("{error:#}");
                }
                thread::sleep(Duration::from_millis(50));
            }
        });
        auditor
    }

    fn is_wanted(&self) -> bool {
        Arc::strong_count(&self.0) > 1
    }

    fn findings(&self) -> MutexGuard<'_, Findings> {
        self.0.lock().expect("nothing panics under this lock")
    }

    fn audit_one_session(&self, uri: &str, scale: u32) -> Result<()> {
        let session = Session::connect(uri)?;
        let query =
            format!("SELECT *, (SELECT count(*) FROM pgbench_accounts) FROM ({}) sums", pgbench::BALANCES);
        let mut seen = 0;
        while self.is_wanted() {
            let answer = session.sql(&query)?;
            let mut findings = self.findings();
            match transactions_if_balanced(&answer, scale) {
                None => findings.wrong.push(format!("{answer} does not balance")),
                Some(count) if count < seen => {
                    findings.wrong.push(format!("{answer} came after {seen} transactions"))
                }
                Some(count) => {
                    seen = count;
                    findings.moves += u64::from(count > findings.transactions);
                    findings.transactions = findings.transactions.max(count);
                }
            }
            drop(findings);
            thread::sleep(Duration::from_millis(20));
        }
        Ok(())
    }

    fn await_moves(&self, node: &Tailrace, more: u64) -> Result<Findings> {
        let goal = self.findings().moves + more;
        let waited = node.until("the node's answers move on", || {
            let findings = self.findings();
            ensure!(
                findings.moves >= goal || !findings.wrong.is_empty(),
                "last error: {}",
                findings.last_error
            );
            Ok(true)
        });
        let findings = self.findings().clone();
        ensure!(findings.wrong.is_empty(), "wrong answers: {:#?}", findings.wrong);
        waited.map(|()| findings)
    }
}

fn transactions_if_balanced(answer: &str, scale: u32) -> Option<u64> {
    let numbers: Vec<i64> = answer.split('|').map(|number| number.parse().ok()).collect::<Option<_>>()?;
    let [accounts, tellers, branches, history, transactions, rows] = numbers[..] else { return None };
    let balanced = [tellers, branches, history] == [accounts; 3] && rows == i64::from(scale) * 100_000;
    balanced.then_some(transactions.try_into().ok()?)
}

/// Each node comes back, and then moves on with no error.
fn witness(nodes: [&Tailrace; 2], auditors: &[Auditor; 2]) -> Result<()> {
    let mut errors = Vec::new();
    for (node, auditor) in nodes.iter().zip(auditors) {
        node.sync()?;
        errors.push(auditor.await_moves(node, 2)?.errors);
    }
    for ((node, auditor), errors) in nodes.iter().zip(auditors).zip(errors) {
        let findings = auditor.await_moves(node, MOVES)?;
        ensure!(findings.errors == errors, "a healthy node gave an error: {}", findings.last_error);
    }
    Ok(())
}

#[test]
fn sums_agree_on_two_nodes_from_attach_through_kills() -> Result<()> {
    let primary = Postgres::start(&["log_statement = all"])?;
    pgbench::initialize(&primary.uri(), SCALE)?;
    let writes = pgbench::SteadyWrites::start(&primary.uri(), 200)?;
    eventually("pgbench writes", || Ok(primary.sql("SELECT count(*) > 100 FROM pgbench_history")? == "t"))?;
    let copies =
        || pgbench::TABLES.iter().map(|table| copies_logged(&primary, table)).collect::<Result<Vec<_>>>();
    assert_eq!(copies()?, [0; 4]);

    let mut first = Tailrace::run(&primary)?.started()?;
    let mut second = Tailrace::serve(&first)?.expecting(LOST_INGEST).started()?;
    let auditors = [Auditor::start(&first, SCALE), Auditor::start(&second, SCALE)];
    witness([&first, &second], &auditors)?;
    let first_copies = copies()?;
    assert!(!first_copies.contains(&0), "the primary's log shows no first copy: {first_copies:?}");

    // Ingest dies with the first node, under the second.
    first.kill()?;
    first.start()?;
    witness([&first, &second], &auditors)?;
    second.kill()?;
    second.start()?;
    witness([&first, &second], &auditors)?;

    writes.stop()?;
    for (node, auditor) in [&first, &second].into_iter().zip(auditors) {
        assert!(auditor.await_moves(node, 0)?.moves >= 3 * MOVES);
    }
    first.same_tables()?;
    second.same_tables()?;
    assert_eq!(copies()?, first_copies, "a table was copied again");
    second.finish()?;
    first.finish()
}

#[test]
fn three_million_rows_are_resynced_under_load_without_a_stall() -> Result<()> {
    const SCALE: u32 = 30;
    let primary = Postgres::start(&[])?;
    pgbench::initialize(&primary.uri(), SCALE)?;
    let replica = Tailrace::attach(&primary)?;
    let writes = pgbench::SteadyWrites::start(&primary.uri(), 200)?;
    let (auditor, session) = (Auditor::start(&replica, SCALE), replica.session()?);
    auditor.await_moves(&replica, 1)?;

    let is_copying = || {
        let tables = api::status(replica.api(), TOKEN)?.tables;
        anyhow::Ok(tables.iter().any(|table| table.state() == TableState::Resyncing && table.copied_rows > 0))
    };
    let mut commits_during_the_copy = BTreeSet::new();
    let printed = thread::scope(|scope| {
        let resync = scope.spawn(|| command(&["resync", "--api", replica.api(), "pgbench_accounts"]));
        let mut status = None;
        while !resync.is_finished() {
            let (before, commits) = (is_copying()?, session.sql("SELECT count(*) FROM pgbench_history")?);
            if before && is_copying()? {
                commits_during_the_copy.insert(commits);
                status.get_or_insert_with(|| scope.spawn(|| command(&["status", "--api", replica.api()])));
            }
            thread::sleep(Duration::from_millis(20));
        }
        mentions(&status.map(joined).context("no copy was seen")??.success()?, &["syncing", "%", "rows/s"])?;
        joined(resync)?.success()
    })?;
    mentions(&printed, &["3000000 rows"])?;
    assert!(commits_during_the_copy.len() >= 5, "commits stalled: {commits_during_the_copy:?}");

    let findings = auditor.await_moves(&replica, 2)?;
    assert_eq!(findings.errors, 0, "a read failed: {}", findings.last_error);
    drop(auditor);
    writes.stop()?;
    replica.sync()?;
    replica.same(pgbench::BALANCES)?;
    replica.same("SELECT count(*), sum(hashint8(aid * 1000000::bigint + abalance)) FROM pgbench_accounts")?;
    replica.finish()
}

#[test]
fn the_audit_notices_a_wrong_sum_or_a_missing_row() {
    assert_eq!(transactions_if_balanced("-5|-5|-5|-5|7|1000000", 10), Some(7));
    for wrong in ["5|5|5|6|7|1000000", "6|5|5|5|7|1000000", "5|5|5|5|7|999999", "<null>|0|0|0|0|0"] {
        assert_eq!(transactions_if_balanced(wrong, 10), None);
    }
}

//! `tailrace verify`.

use anyhow::Result;
use tailrace_e2e::{Outcome, Session, Tailrace, pgbench};

use crate::{
    fixtures::{CHANGE_NOTES, NOTES, command, joined, mentions, one_problem, primary_with},
    gate::Gate,
};

fn verify(replica: &Tailrace, tables: &[&str]) -> Result<Outcome> {
    command(&[&["verify", "--api", replica.api()], tables].concat())
}

#[test]
fn it_names_the_table_with_a_wrong_row_and_no_other_under_load() -> Result<()> {
    let primary = primary_with(NOTES)?;
    pgbench::initialize(&primary.uri(), 1)?;
    let (gate, replica) = Gate::with_replica(&primary)?;
    let replica = replica.synced()?;
    gate.garble("the right body", "the wrong body");
    primary.sql("UPDATE notes SET body = 'the right ' || 'body' WHERE id = 7")?;
    let writes = pgbench::SteadyWrites::start(&primary.uri(), 200)?;

    let report = verify(&replica, &[])?.failure()?;
    one_problem(&report, &["differs from the primary in public.notes\n"], &["tailrace resync"])?;
    command(&["resync", "--api", replica.api(), "notes"])?.success()?;
    for _ in 0..2 {
        let report = verify(&replica, &[])?.success()?;
        mentions(&report, &["public.notes: same, 100 rows", "public.pgbench_accounts: same, 100000 rows"])?;
        assert_eq!(report.matches(": same").count(), 6);
    }
    writes.stop()?;
    replica.finish()
}

#[test]
fn commits_on_either_side_of_its_snapshot_and_ddl_raise_no_false_alarm() -> Result<()> {
    let primary = primary_with(NOTES)?;
    primary.sql("ALTER TABLE notes ADD twice int GENERATED ALWAYS AS (id * 2) STORED")?;
    let (gate, replica) = Gate::with_replica(&primary)?;
    let replica = replica.synced()?;
    primary.sql("ALTER TABLE notes ADD extra text DEFAULT 'old rows lack this'")?;
    let open = Session::connect(&primary.uri())?;

    for (table, meanwhile) in [
        ("notes", "UPDATE notes SET body = 'after' WHERE id > 50; DELETE FROM notes WHERE id < 20"),
        (
            "marks",
            "DELETE FROM marks WHERE ctid = (SELECT min(ctid) FROM marks); INSERT INTO marks VALUES (9)",
        ),
        ("marks", "TRUNCATE marks; INSERT INTO marks VALUES (4), (4)"),
        ("notes", "ALTER TABLE notes DROP extra"),
    ] {
        primary.sql(CHANGE_NOTES)?;
        open.sql("BEGIN; INSERT INTO notes SELECT min(id) - 100, 'open' FROM notes")?;
        gate.close(table);
        let report = std::thread::scope(|scope| {
            let verifier = scope.spawn(|| verify(&replica, &[table])?.success());
            let changed =
                gate.await_copy().and_then(|()| open.sql("COMMIT")).and_then(|_| primary.sql(meanwhile));
            gate.open();
            changed.and(joined(verifier))
        })?;
        mentions(&report, &[&format!("public.{table}: same")])?;
    }
    replica.finish()
}

#[test]
fn an_unknown_or_excluded_table_is_refused() -> Result<()> {
    let primary = primary_with(NOTES)?;
    let replica = Tailrace::run(&primary)?.with_config("tables: {exclude: [public.marks]}")?.synced()?;
    one_problem(&verify(&replica, &["notes", "nope"])?.failure()?, &["no table nope"], &["status"])?;
    one_problem(&verify(&replica, &["marks"])?.failure()?, &["excluded"], &["tables"])?;
    assert_eq!(verify(&replica, &[])?.success()?.trim(), "public.notes: same, 100 rows");
    replica.finish()
}

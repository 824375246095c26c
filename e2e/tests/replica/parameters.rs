//! `postgresql.parameters`.

use std::fs;

use anyhow::{Context, Result};
use tailrace_e2e::{Tailrace, run_to_end};

use crate::fixtures::{CHANGE_NOTES, LOST_INGEST, NOTES, mentions, one_problem, primary_with};

fn config(parameters: &str) -> String {
    format!("postgresql: {{parameters: {{{parameters}}}}}")
}

#[test]
fn parameters_reach_clients_and_spare_the_agent() -> Result<()> {
    const TIMEOUTS: [&str; 4] =
        ["statement_timeout", "lock_timeout", "idle_session_timeout", "idle_in_transaction_session_timeout"];
    let primary = primary_with(NOTES)?;
    for timeout in TIMEOUTS {
        primary.sql(&format!("ALTER ROLE postgres SET {timeout} = 0"))?;
    }
    let timeouts = TIMEOUTS.map(|timeout| format!("{timeout}: 1ms")).join(", ");
    let chosen =
        format!(r#"Max_Connections: 33, shared_buffers: 16MB, jit: on, app.motto: "it's \\ #1", {timeouts}"#);
    let replica = Tailrace::run(&primary)?.with_config(&config(&chosen))?.synced()?;
    let shown = replica.sql("SHOW max_connections; SHOW shared_buffers; SHOW jit; SHOW app.motto")?;
    assert_eq!(shown, "33\n16MB\non\nit's \\ #1");
    assert_eq!(replica.sql("SELECT count(*) FROM pg_file_settings WHERE applied AND setting = '1ms'")?, "4");

    primary.sql("ALTER TABLE marks ADD m int DEFAULT 1")?;
    primary.sql(CHANGE_NOTES)?;
    replica.same_tables()?;
    replica.finish()
}

#[test]
fn a_parameter_that_cannot_be_used_ends_the_start_with_the_reason() -> Result<()> {
    let primary = primary_with("")?;
    let mut replica = Tailrace::run(&primary)?.with_config("")?;
    for (parameters, complaint) in [
        ("SSL: off", "SSL cannot be set"),
        ("timezone: UTC", "takes it from the primary"),
        ("work_men: 8MB", r#"unrecognized configuration parameter "work_men""#),
        ("work_mem: lots", r#"invalid value for parameter "work_mem": "lots""#),
        ("max_connections: 20, superuser_reserved_connections: 20", "must be less than"),
    ] {
        replica = replica.with_config(&config(parameters))?;
        let output = run_to_end(&mut replica.command())?.failure()?;
        one_problem(&output, &[], &["postgresql.parameters"])?;
        assert!(!output.contains(".conf"), "{output}");
        mentions(output.lines().find(|line| line.starts_with("error: ")).context("no error")?, &[complaint])?;
    }
    Ok(())
}

#[test]
fn a_running_node_takes_what_it_can_of_new_settings() -> Result<()> {
    const LEFT_OUT: &str = "the node goes on without the new";
    let primary = primary_with(NOTES)?;
    let mut ingest = Tailrace::ingest(&primary)?.with_config(&config("work_mem: 5MB, jit: on"))?.started()?;
    let node = Tailrace::serve(&ingest)?.expecting(LOST_INGEST).expecting(&[LEFT_OUT]).synced()?;
    let session = node.session()?;
    let shown = || session.sql("SHOW work_mem; SHOW jit; SHOW max_connections");
    let mut reconfigure = |yaml: String| {
        ingest.stop()?;
        fs::write(ingest.flag("--config"), yaml)?;
        ingest.start()
    };

    reconfigure(config("work_mem: 6MB, max_connections: 50"))?;
    node.until("what can be reloaded is", || Ok(shown()? == "6MB\noff\n200"))?;

    reconfigure(config("work_mem: 7MB, work_men: 8MB") + "\nrequireTls: true")?;
    node.until("it warns of both", || Ok(node.log().matches(LEFT_OUT).count() == 2))?;
    primary.sql(CHANGE_NOTES)?;
    // The refused name must not keep the primary's settings out.
    primary.sql("ALTER SYSTEM SET IntervalStyle = iso_8601; SELECT pg_reload_conf()")?;
    node.until("the primary's setting arrives", || Ok(session.sql("SHOW IntervalStyle")? == "iso_8601"))?;
    node.same_tables()?;
    assert_eq!(shown()?, "6MB\noff\n200");
    node.finish()?;
    ingest.finish()
}

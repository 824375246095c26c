//! A session starts with the primary's defaults and keeps them, wherever it runs.

use anyhow::Result;
use tailrace_e2e::Session;

use super::{
    Rig,
    raw::{Raw, query},
};
use crate::fixtures::mentions;

const READ: &str = "node/read";

#[test]
fn a_session_keeps_the_defaults_that_it_began_with() -> Result<()> {
    let rig =
        Rig::new("ALTER DATABASE app SET app.gone = 'old'; ALTER DATABASE app SET DateStyle = German;")?;
    let (ours, oracle, busy) =
        (rig.proxy.session()?, Session::connect(&rig.primary.uri())?, rig.proxy.session()?);
    // It takes the one connection that began before the change.
    busy.sql("BEGIN")?;
    rig.primary.sql(
        "ALTER DATABASE app RESET ALL; ALTER ROLE postgres SET TimeZone = 'Asia/Tokyo';
         ALTER DATABASE app SET search_path = other",
    )?;
    rig.replica.sync()?;
    let read = "SELECT 'epoch'::timestamptz, current_setting('app.gone'), count(*) FROM marks";
    for step in ["SELECT 1", "SET TimeZone = 'America/Lima'", "RESET ALL"] {
        assert_eq!(ours.sql(step)?, oracle.sql(step)?);
        for sql in [read, &format!("/* tailrace: primary */ {read}")] {
            assert_eq!(ours.sql(sql)?, oracle.sql(sql)?, "after {step}");
        }
        rig.expect_routes(&ours, &[(read, READ)])?;
    }
    rig.finish()
}

#[test]
fn the_primarys_configuration_holds_on_nodes_and_after_a_reload() -> Result<()> {
    let rig = Rig::new("")?;
    let early = rig.proxy.session()?;
    rig.expect_routes(&early, &[("TABLE marks", READ)])?;
    rig.primary.configure(&["client_encoding = LATIN1", "work_mem = 5MB", "statement_timeout = 2s"])?;
    rig.primary.control(&["reload"])?;
    rig.proxy.until("the primary has reloaded", || Ok(early.sql("SHOW work_mem")? == "5MB"))?;
    let timeout = "/* tailrace: node */ SHOW statement_timeout";
    rig.proxy.until("the timeout holds on the node", || Ok(early.sql(timeout)? == "2s"))?;
    let endless = "SELECT count(*) FROM notes a, notes b, notes c, notes d, notes e, notes f";
    mentions(&early.refusal(endless)?, &["57014", "statement timeout"])?;

    let addresses = [rig.proxy.flag("--listen"), &format!("127.0.0.1:{}", rig.primary.port)];
    let [got, want] = addresses.map(|address| {
        let mut raw = Raw::log_in(address, "app")?;
        let steps = ["SELECT chr(246)", "BEGIN READ ONLY", "SHOW transaction_isolation", "SHOW work_mem"];
        steps.iter().map(|sql| raw.ask(&[query(sql)])).collect::<Result<Vec<_>>>()
    });
    assert_eq!(got?, want?);
    early.sql("BEGIN READ ONLY ISOLATION LEVEL REPEATABLE READ; TABLE marks")?;
    mentions(&early.refusal("SHOW work_mem")?, &["0A000", "needs the primary"])?;
    rig.finish()
}

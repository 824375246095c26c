//! The proxy, between real clients and real servers.

mod clients;
mod consistency;
mod defaults;
mod failures;
mod limits;
mod login;
mod protocol;
mod raw;
mod routing;
mod sessions;
mod state;

use std::fs;

use anyhow::{Result, ensure};
use tailrace_e2e::{Session, Tailrace, api};
use tailrace_testkit::Postgres;

use crate::fixtures::{NOTES, logging_primary_with};

/// The tests must not depend on how busy the machine is.
const PATIENT: &str = "maxWait: 1m, maxLag: 5m";
const PORT: &str = "SELECT inet_server_port()";

/// A primary with [`NOTES`], a `run` and a proxy.
struct Rig {
    proxy: Tailrace,
    replica: Tailrace,
    primary: Postgres,
}

impl Rig {
    fn new(script: &str) -> Result<Self> {
        Self::with(script, "", PATIENT)
    }

    /// With the replica's settings, and the fields of the proxy's.
    fn with(script: &str, of_replica: &str, of_proxy: &str) -> Result<Self> {
        let primary = logging_primary_with(&format!("{NOTES}{script}"))?;
        let replica = Tailrace::run(&primary)?.with_config(of_replica)?.synced()?;
        let proxy = Tailrace::proxy(&replica)?.with_config(&format!("proxy: {{{of_proxy}}}"))?.started()?;
        proxy.await_nodes(1)?;
        Ok(Self { proxy, replica, primary })
    }

    fn expecting(self, fragments: &[&str]) -> Self {
        Self { proxy: self.proxy.expecting(fragments), replica: self.replica.expecting(fragments), ..self }
    }

    /// Runs one text, and returns its `route/reason`. The primary's log must agree on the route.
    fn route(&self, session: &Session, sql: &str) -> Result<String> {
        let (mark, before) = (format!("mark {}", rand::random::<u64>()), self.proxy.routes()?);
        let outcome = session.sql(&format!("{sql} /* {mark} */"));
        let mut counted = self.proxy.routes()?;
        counted.retain(|route, count| before.get(route) != Some(count));
        let routes = Vec::from_iter(counted.into_keys());
        ensure!(routes.len() == 1, "{sql} was counted as {routes:?}, and gave {outcome:?}");
        let is_logged = String::from_utf8_lossy(&fs::read(self.primary.log_path())?).contains(&mark);
        ensure!(
            is_logged == routes[0].starts_with("primary/"),
            "the primary's log belies {routes:?} for {sql}"
        );
        outcome.map(|_| routes[0].clone())
    }

    /// Each text in turn, with where it must run.
    fn expect_routes(&self, session: &Session, steps: &[(&str, &str)]) -> Result<()> {
        steps.iter().try_for_each(|&(sql, expected)| {
            let route = self.route(session, sql)?;
            ensure!(route == expected, "{sql} ran as {route}, and not as {expected}");
            Ok(())
        })
    }

    fn metric(&self, name: &str) -> Result<f64> {
        api::metric(self.proxy.flag("--metrics-listen"), &format!("tailrace_proxy_{name}"))
    }

    fn finish(self) -> Result<()> {
        self.proxy.finish()?;
        self.replica.finish()
    }
}

fn port_of(node: &Tailrace) -> &str {
    node.flag("--listen").rsplit(':').next().unwrap_or_default()
}

/// Keeps a node at its version while it stays ready, for 30 s at most: a schema change waits for this reader.
fn hold_back(node: &Tailrace, primary: &Postgres) -> Result<Session> {
    let table = format!("held_{}", rand::random::<u32>());
    primary.sql(&format!("CREATE TABLE {table} (a int)"))?;
    node.sync()?;
    let reader = node.session()?;
    reader.sql(&format!("BEGIN; TABLE {table}"))?;
    primary.sql(&format!("DROP TABLE {table}"))?;
    Ok(reader)
}

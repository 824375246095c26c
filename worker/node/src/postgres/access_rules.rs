//! The node's `pg_hba.conf`: its own rules, and then the primary's.

use std::{path::PathBuf, sync::Arc};

use anyhow::Result;
use parking_lot::Mutex;
use tailrace_model::{
    Problem,
    login_rules::{Clients, LoginRules, Rule, Verdict},
    mirror::AGENT_ROLE,
};

use super::{NodeDir, node_dir::write_for_server};
use crate::failure::Failure;

/// Writes `pg_hba.conf`, which takes effect at the next start or reload.
#[derive(Clone)]
pub(crate) struct AccessRules {
    path: PathBuf,
    has_tls: bool,
    /// `requireTls`, and the primary's rules.
    written: Arc<Mutex<(bool, Vec<Rule>)>>,
}

impl AccessRules {
    pub(super) fn path(node_dir: &NodeDir) -> PathBuf {
        node_dir.file("pg_hba.conf")
    }

    pub(super) fn new(node_dir: &NodeDir, has_tls: bool) -> Self {
        Self { path: Self::path(node_dir), has_tls, written: Arc::default() }
    }

    pub(super) fn require_tls(&self, requires_tls: bool) -> Result<(), Failure> {
        if requires_tls && !self.has_tls {
            return Err(Problem::new(
                "requireTls is set, and this node has no certificate for its clients",
                "Give it --client-tls-dir, a folder with tls.crt and tls.key, or turn requireTls off.",
            )
            .into());
        }
        let mut written = self.written.lock();
        self.write(requires_tls, &written.1)?;
        written.0 = requires_tls;
        Ok(())
    }

    /// Writes the primary's rules. Where those cannot be read, a password is enough.
    pub(crate) fn follow(&self, primary_rules: Option<&LoginRules>) -> Result<()> {
        let rules = primary_rules
            .map_or_else(|| vec![Rule::for_all(Clients::All, Verdict::Password)], |it| it.rules.clone());
        let mut written = self.written.lock();
        self.write(written.0, &rules)?;
        written.1 = rules;
        Ok(())
    }

    fn write(&self, requires_tls: bool, primary_rules: &[Rule]) -> Result<()> {
        // The agent has a password too, because a client could reach the socket through dblink.
        let mut lines = format!("local all {AGENT_ROLE} scram-sha-256\nhost all {AGENT_ROLE} all reject\n");
        if requires_tls {
            lines.push_str("hostnossl all all all reject\n");
        }
        lines.extend(primary_rules.iter().filter(|rule| self.has_tls || rule.tls != Some(true)).map(line));
        write_for_server(&self.path, lines.as_bytes())
    }
}

fn line(rule: &Rule) -> String {
    let kind = rule.tls.map_or("host", |tls| if tls { "hostssl" } else { "hostnossl" });
    let database = |name: &String| match name.as_str() {
        "all" | "sameuser" | "samerole" | "samegroup" | "replication" => name.clone(),
        _ => quoted(name),
    };
    let user = |name: &String| match name.strip_prefix('+') {
        Some(group) => format!("+{}", quoted(group)),
        None if name == "all" => name.clone(),
        None => quoted(name),
    };
    let clients = match &rule.clients {
        Clients::All => "all".to_owned(),
        Clients::Network { address, mask } => format!("{address} {mask}"),
        Clients::HostName(name) => quoted(name),
    };
    let method = match rule.verdict {
        Verdict::Reject => "reject",
        // It uses SCRAM for a role whose password is stored that way.
        Verdict::Password => "md5",
        Verdict::Scram => "scram-sha-256",
    };
    let (databases, users) =
        (Vec::from_iter(rule.databases.iter().map(database)), Vec::from_iter(rule.users.iter().map(user)));
    format!("{kind} {} {} {clients} {method}\n", databases.join(","), users.join(","))
}

fn quoted(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\"").replace('\n', " "))
}

//! Names for Services, from dnsmasq and a hosts file that follows the API server.

use std::{
    collections::BTreeMap,
    fs,
    io::{BufRead, BufReader},
    path::Path,
    process::{ChildStdout, Command, Stdio},
    thread,
};

use anyhow::{Context, Result};
use nix::sys::signal::Signal;
use tailrace_cluster::{Daemon, Kubectl};

use crate::sandbox::ADDRESS;

pub const DOMAIN: &str = "cluster.local";

/// Runs until the sandbox ends.
pub fn start(kubectl: &Kubectl, folder: &Path, logs: &Path) -> Result<()> {
    let hosts = folder.join("hosts");
    fs::write(&hosts, "")?;
    // dnsmasq would die of a SIGHUP that came before its handler. It writes this file after setting that up.
    let started = folder.join("dnsmasq.pid");
    let dnsmasq = Daemon::start(
        Command::new("dnsmasq")
            .args(["--keep-in-foreground", "--conf-file=/dev/null", "--log-facility=-", "--user=root"])
            .args(["--no-resolv", "--no-hosts", "--local=/#/", "--bind-interfaces"])
            .arg(format!("--listen-address={ADDRESS}"))
            .arg(format!("--pid-file={}", started.display()))
            .arg(format!("--addn-hosts={}", hosts.display())),
        logs,
    )?;
    tailrace_cluster::eventually("dnsmasq", 30, || Ok(fs::metadata(&started)?))
        .with_context(|| dnsmasq.log_tail())?;
    let line = r#"--output=jsonpath={.metadata.name}.{.metadata.namespace} {.spec.clusterIP}{"\n"}"#;
    let mut watch = kubectl.command();
    watch.args(["get", "services", "--all-namespaces", "--watch", line]);
    let services = watch.stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?.stdout.context("no output")?;
    thread::spawn(move || {
        if let Err(error) = follow(services, &hosts, &dnsmasq) {
            eprintln!("the cluster's DNS has stopped: {error:#}");
        }
    });
    Ok(())
}

fn follow(services: ChildStdout, hosts: &Path, dnsmasq: &Daemon) -> Result<()> {
    let mut entries = BTreeMap::new();
    for line in BufReader::new(services).lines() {
        if let Some((name, address)) = line?.split_once(' ') {
            entries.insert(name.to_owned(), format!("{address} {name}.svc.{DOMAIN}\n"));
            let next = hosts.with_extension("next");
            fs::write(&next, entries.values().cloned().collect::<String>())?;
            fs::rename(next, hosts)?;
            dnsmasq.signal(Signal::SIGHUP)?;
        }
    }
    Ok(())
}

//! A node as a pod has it: with a read-only root, and an ingest that it knows by a name whose address changes.

use std::{
    fs::{self, File},
    io::{self, ErrorKind, Read, Write},
    net::{TcpListener, TcpStream},
    path::Path,
    process::Command,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    thread,
};

use anyhow::{Context, Result};
use nix::{sys::signal::Signal, unistd::Uid};
use tailrace_e2e::{Process, Tailrace, eventually};
use tailrace_testkit::in_dialect;

use crate::{
    fixtures::{CHANGE_NOTES, NOTES, joined, primary_with},
    ingest_away::{MISSES, READ, UNCACHED},
};

/// The first argument is the folder that stays writable. Names come from its file `hosts` and from nowhere else.
const CONFINE: &str = r#"
    own=$1; shift
    echo 'hosts: files' >"$own/nsswitch.conf"
    mount --bind "$own/nsswitch.conf" /etc/nsswitch.conf
    mount --bind "$own/hosts" /etc/hosts
    mount --bind /tmp /tmp
    mount --bind "$own" "$own"
    mount -o remount,bind,ro /
    exec "$@""#;

/// Starts the node in a mount namespace of its own, and not as root.
fn start_confined(node: &Tailrace, own: &Path) -> Result<Process> {
    let (inner, mut command) = (node.command(), Command::new("unshare"));
    let (entering, leaving): (&[&str], &[&str]) = if Uid::effective().is_root() {
        (&[], &["setpriv", "--reuid=nobody", "--regid=nogroup", "--clear-groups", "--pdeathsig=keep"])
    } else {
        (&["--map-current-user", "--keep-caps"], &[])
    };
    command.args(entering).args(["--mount", "sh", "-euc", CONFINE, "sh"]).arg(own).args(leaving);
    command.arg(inner.get_program()).args(inner.get_args()).current_dir("/");
    for (name, value) in inner.get_envs() {
        match value {
            Some(value) => command.env(name, value),
            None => command.env_remove(name),
        };
    }
    Process::spawn(command.stderr(File::create(own.join("log"))?))
}

/// Relays to `target`. Once the result is set, it keeps every connection open and passes nothing on.
fn relay(listener: TcpListener, target: String) -> Arc<AtomicBool> {
    let is_silent = Arc::<AtomicBool>::default();
    let shared = is_silent.clone();
    let pump = move |mut from: TcpStream, mut to: TcpStream| {
        let is_silent = shared.clone();
        thread::spawn(move || {
            let mut buffer = vec![0; 1 << 16];
            while let Ok(length @ 1..) = from.read(&mut buffer) {
                if !is_silent.load(SeqCst) && to.write_all(&buffer[..length]).is_err() {
                    break;
                }
            }
        });
    };
    thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let Ok(server) = TcpStream::connect(&target) else { continue };
            pump(client.try_clone()?, server.try_clone()?);
            pump(server, client);
        }
        io::Result::Ok(())
    });
    is_silent
}

#[test]
fn a_confined_node_finds_an_ingest_that_comes_late_and_then_moves() -> Result<()> {
    let primary = primary_with(NOTES)?;
    let mut ingest = Tailrace::ingest(&primary)?.with_config(UNCACHED)?;
    let port = ingest.api().rsplit(':').next().context("it has no port")?.to_owned();
    let node = Tailrace::serve(&ingest)?.with("--ingest", format!("ingest:{port}")).installed_for_a_user()?;
    let own = node.data_dir().parent().context("it has no parent")?.to_owned();
    let point_at = |address| fs::write(own.join("hosts"), format!("{address} ingest\n"));
    fs::write(own.join("hosts"), "")?;
    let process = start_confined(&node, &own)?;
    eventually("the node waits", || Ok(node.log().contains("waiting for the catalog")))?;
    let elsewhere = File::create(format!("/proc/{}/root/var/tmp/tailrace-probe", process.pid()));
    assert_eq!(elsewhere.err().map(|error| error.kind()), Some(ErrorKind::ReadOnlyFilesystem));

    let is_silent = relay(TcpListener::bind(format!("127.0.0.2:{port}"))?, ingest.api().to_owned());
    point_at("127.0.0.2")?;
    ingest.start()?;
    eventually("the node answers", || Ok(node.sql("SELECT sum(n) FROM marks")? == "4"))?;
    let spilling = "SET work_mem = 64; SET force_parallel_mode = on;
                    SELECT count(DISTINCT md5(g::text)) FROM generate_series(1, 20000) g";
    assert_eq!(node.sql(&in_dialect(spilling))?, "20000");

    let (session, misses) = (node.session()?, node.sql(MISSES)?);
    is_silent.store(true, SeqCst);
    ingest.kill()?;
    thread::scope(|scope| {
        let query = scope.spawn(|| session.sql(READ));
        eventually("the query waits", || Ok(node.sql(MISSES)? != misses))?;
        ingest.start()?;
        point_at("127.0.0.1")?;
        assert_eq!(joined(query)?, "100");
        anyhow::Ok(())
    })?;
    primary.sql(CHANGE_NOTES)?;
    eventually("the node follows again", || Ok(node.sql("SELECT sum(n) FROM marks")? == "7"))?;
    assert!(process.end(Signal::SIGTERM)?.success());
    node.expecting(&["cannot follow ingest"]).finish()?;
    ingest.finish()
}

//! The proxy and PgBouncer, in front of the same node, and of the primary.

use std::{
    fs,
    process::{Command, Stdio},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use nix::{libc, unistd::Uid};
use tailrace_e2e::{Process, Session, Tailrace, eventually};
use tailrace_testkit::{PASSWORD, Postgres, free_port, scratch};
use tempfile::TempDir;
use tokio_postgres::NoTls;

use crate::{
    Sizes,
    peers::{self, Digest},
    report::{self, Figure, Row, Unit, grouped},
    select,
};

const PGBOUNCER: &str = "PgBouncer";
const WRITE: &str =
    "\\set aid random(1, 100000)\nUPDATE pgbench_accounts SET abalance = abalance + 1 WHERE aid = :aid;\n";
const IDLE_LIMIT_MB: f64 = 200.0;

pub fn run(sizes: Sizes) -> Result<Vec<Row>> {
    let primary = peers::pgbench_primary(sizes.of(20))?;
    let replica = Tailrace::attach(&primary)?;
    let (proxy, peer) = (Tailrace::proxy(&replica)?.started()?, PgBouncer::start(replica.flag("--listen"))?);
    proxy.await_nodes(1)?;
    let digest = Digest::of(&primary.uri())?;
    digest.check("the proxy", &proxy.uri())?;
    digest.check(PGBOUNCER, &peer.uri)?;
    peers::settle(&primary)?;

    let mut figures = Vec::new();
    for protocol in ["simple", "extended"] {
        let turn = |uri: &str| select::time_per_transaction(uri, protocol, sizes.of(3));
        turn(&proxy.uri()).and(turn(&peer.uri))?;
        for _ in 0..sizes.runs() {
            let turns = [turn(&proxy.uri())?, turn(&peer.uri)?, turn(&peer.uri)?, turn(&proxy.uri())?];
            figures.push(Figure {
                work: format!("`pgbench -S -M {protocol}` through the proxy"),
                peer: PGBOUNCER,
                unit: Unit::Transaction,
                ours: (turns[0] + turns[3]) / 2,
                theirs: (turns[1] + turns[2]) / 2,
                target: Some(1.0),
            });
        }
    }
    let mut rows = report::rows(&figures);
    rows.extend([share_on_the_node(&proxy)?, idle_clients(&proxy, sizes.of(5000))?]);
    rows.extend(report::rows(&writes(&primary, &proxy, sizes)?));
    proxy.finish()?;
    drop(peer);
    replica.finish()?;
    Ok(rows)
}

/// Commits do not wait for the disk, which would hide what the proxy adds.
fn writes(primary: &Postgres, proxy: &Tailrace, sizes: Sizes) -> Result<Vec<Figure>> {
    let folder = scratch()?;
    let script = folder.path().join("write.sql");
    fs::write(&script, WRITE)?;
    let uri = primary.uri();
    let address = uri.rsplit_once('@').and_then(|(_, rest)| rest.split('/').next());
    let peer = PgBouncer::start(address.context("the primary has no address")?)?;
    primary.sql("ALTER ROLE postgres SET synchronous_commit = off")?;
    let work = format!("--file={}", script.display());
    let turn = |uri: &str| select::time_of(uri, &work, "simple", sizes.of(3));
    turn(&proxy.uri()).and(turn(&peer.uri))?;
    let run = |_| {
        let turns = [turn(&proxy.uri())?, turn(&peer.uri)?, turn(&peer.uri)?, turn(&proxy.uri())?];
        Ok(Figure {
            work: "An `UPDATE` of one row through the proxy".into(),
            peer: PGBOUNCER,
            unit: Unit::Transaction,
            ours: (turns[0] + turns[3]) / 2,
            theirs: (turns[1] + turns[2]) / 2,
            target: None,
        })
    };
    (0..sizes.runs()).map(run).collect()
}

fn share_on_the_node(proxy: &Tailrace) -> Result<Row> {
    let routes = proxy.routes()?;
    let on_the_node = *routes.get("node/read").context("no read ran on the node")?;
    let share = on_the_node as f64 / routes.values().sum::<u64>() as f64;
    Ok(Row {
        work: "Of those reads, on the node".into(),
        ours: format!("{:.3}%", 100.0 * share),
        peer: "all".into(),
        theirs: "100%".into(),
        ratio: share,
        spread: None,
        target: Some(0.99),
    })
}

/// The whole proxy's resident memory, after each client has run a query.
fn idle_clients(proxy: &Tailrace, count: u32) -> Result<Row> {
    allow_descriptors(count + 1000)?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let clients = runtime.block_on(async {
        let mut clients = Vec::new();
        for key in 1..=count.cast_signed() {
            let (client, connection) = tokio_postgres::connect(&proxy.uri(), NoTls).await?;
            tokio::spawn(connection);
            let row = client.query_one("SELECT aid FROM pgbench_accounts WHERE aid = $1", &[&key]).await?;
            ensure!(row.try_get::<_, i32>(0)? == key, "the lookup of {key} is wrong");
            clients.push(client);
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
        Ok(clients)
    })?;
    ensure!(clients.iter().all(|client| !client.is_closed()), "a client has lost its connection");
    let status = fs::read_to_string(format!("/proc/{}/status", proxy.pid()?))?;
    let resident = status
        .lines()
        .find_map(|line| line.strip_prefix("VmRSS:")?.split_whitespace().next()?.parse::<f64>().ok());
    let megabytes = resident.context("the kernel gives no size")? * 1024.0 / 1e6;
    Ok(Row {
        work: format!("The proxy's memory with {} idle clients", grouped(count)),
        ours: format!("{} MB", grouped(megabytes)),
        peer: "the limit".into(),
        theirs: format!("{IDLE_LIMIT_MB} MB"),
        ratio: IDLE_LIMIT_MB / megabytes,
        spread: None,
        target: Some(1.0),
    })
}

fn allow_descriptors(count: u32) -> Result<()> {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: both calls only use the structure.
    let is_allowed = unsafe {
        libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit);
        limit.rlim_cur = limit.rlim_cur.max(count.into());
        libc::setrlimit(libc::RLIMIT_NOFILE, &limit) == 0
    };
    ensure!(is_allowed, "this needs {count} open files. Raise `ulimit -Hn`.");
    Ok(())
}

struct PgBouncer {
    _process: Process,
    _folder: TempDir,
    uri: String,
}

impl PgBouncer {
    fn start(server: &str) -> Result<Self> {
        let (folder, port) = (scratch()?, free_port()?);
        let (users, settings) = (folder.path().join("users"), folder.path().join("pgbouncer.ini"));
        let (host, server_port) = server.split_once(':').context("the server has no port")?;
        fs::write(&users, format!("\"postgres\" \"{PASSWORD}\"\n"))?;
        let text = format!(
            "[databases]\napp = host={host} port={server_port}\n\
             [pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\npool_mode = transaction\n\
             auth_type = scram-sha-256\nauth_file = {}\nignore_startup_parameters = options\n",
            users.display()
        );
        fs::write(&settings, text)?;
        let mut command = Command::new("/usr/sbin/pgbouncer");
        if Uid::effective().is_root() {
            command.arg("--user=postgres");
        }
        let process = Process::spawn(command.arg("--quiet").arg(settings).stdout(Stdio::null()))?;
        let uri = format!("postgres://postgres:{PASSWORD}@127.0.0.1:{port}/app");
        eventually("PgBouncer answers", || Ok(Session::connect(&uri)?.sql("SELECT 1")? == "1"))?;
        Ok(Self { _process: process, _folder: folder, uri })
    }
}

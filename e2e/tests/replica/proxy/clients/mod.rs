//! Real drivers. Each program prints its answers, which must be the same through the proxy as without it.

use std::{ffi::OsStr, pin::pin, process::Command};

use anyhow::Result;
use futures::{SinkExt, TryStreamExt, future::try_join_all};
use tailrace_e2e::pgbench;
use tailrace_testkit::{PASSWORD, cache, output, psql};

use super::Rig;
use crate::fixtures::mentions;

const FOLDER: &str = "tests/replica/proxy/clients";

/// The program gets its server from libpq's variables. With the argument `migrate` it only makes its tables.
fn same_as_direct(program: impl AsRef<OsStr>, arguments: &[&str], fragments: &[&str]) -> Result<()> {
    let rig = Rig::new("CREATE DATABASE twin;")?;
    let run = |port: &str, database, step| {
        let mut command = Command::new(&program);
        command.env("NODE_PATH", cache().join("conda/node/lib/node_modules"));
        command.current_dir(FOLDER).args(arguments).arg(step);
        command.envs([
            ("PGHOST", "127.0.0.1"),
            ("PGPORT", port),
            ("PGUSER", "postgres"),
            ("PGPASSWORD", PASSWORD),
        ]);
        output(command.envs([("PGDATABASE", database), ("PYTHONDONTWRITEBYTECODE", "1")]))
    };
    let mut got = String::new();
    for step in ["migrate", "use"] {
        let through_proxy = run(super::port_of(&rig.proxy), "app", step)?;
        assert_eq!(through_proxy, run(&rig.primary.port.to_string(), "twin", step)?);
        got += &through_proxy;
        // Until a new table is copied, its reads go to the primary.
        rig.replica.sync()?;
    }
    mentions(&got, fragments)?;
    let routes = rig.proxy.routes()?;
    assert!(routes.get("node/read").is_some_and(|&reads| reads >= 10), "{routes:?}");
    rig.finish()
}

#[test]
fn psycopg() -> Result<()> {
    // Debian's packages are for Debian's interpreter.
    same_as_direct("/usr/bin/python3", &["with_psycopg.py"], &["57014", "extra", "hello"])
}

#[test]
fn node_postgres() -> Result<()> {
    same_as_direct(cache().join("conda/node/bin/node"), &["with-pg.js"], &["23505", "extra"])
}

#[test]
fn jdbc() -> Result<()> {
    same_as_direct(
        "java",
        &["-cp", "/usr/share/java/postgresql.jar", "WithJdbc.java"],
        &["57014", "large object"],
    )
}

#[test]
fn django_migrates_and_queries() -> Result<()> {
    same_as_direct(
        "/usr/bin/python3",
        &["with_django.py"],
        &["auth.0012_alter_user_first_name_max_length... OK", "staff"],
    )
}

#[test]
fn psql_and_pgbench() -> Result<()> {
    let rig = Rig::new("")?;
    let uri = rig.proxy.uri();
    pgbench::initialize(&uri, 1)?;
    rig.replica.sync()?;
    for mode in ["simple", "extended", "prepared"] {
        for script in ["tpcb-like", "select-only"] {
            let before = rig.proxy.routes()?.get("node/read").copied().unwrap_or(0);
            let arguments =
                ["--no-vacuum", "--client=4", "--transactions=50", "--protocol", mode, "--builtin", script];
            mentions(&output(&mut pgbench::command(&uri, &arguments)?)?, &["processed: 200/200"])?;
            assert!(script != "select-only" || rig.proxy.routes()?["node/read"] >= before + 200);
        }
    }
    let sums = psql(&uri, pgbench::BALANCES)?;
    let sums = Vec::from_iter(sums.split('|'));
    assert_eq!(sums, [sums[0], sums[0], sums[0], sums[0], "600"]);
    rig.proxy.same("\\d+ notes\n\\dt\nCOPY (TABLE notes ORDER BY id) TO STDOUT;\nSELECT 1 AS a \\gdesc")?;
    rig.finish()
}

#[test]
fn tokio_postgres() -> Result<()> {
    let rig = Rig::new("")?;
    let answers = rig.proxy.session()?.call(async |client| {
        let (add, count) = ("INSERT INTO marks VALUES ($1)", "SELECT count(*) FROM marks WHERE n >= $1");
        let (add, count) = (client.prepare(add).await?, client.prepare(count).await?);
        // All are sent before the first answer.
        let pipelined = (0..40).map(async |at| match at % 2 {
            0 => client.execute(&add, &[&10]).await.map(|rows| -(rows as i64)),
            _ => client.query_one(&count, &[&10]).await?.try_get(0),
        });
        let counts = try_join_all(pipelined).await?;
        let mut sink = pin!(client.copy_in("COPY marks FROM STDIN").await?);
        sink.send(&b"77\n"[..]).await?;
        sink.finish().await?;
        let rows: Vec<_> =
            client.copy_out("COPY (SELECT max(n) FROM marks) TO STDOUT").await?.try_collect().await?;
        Ok((counts, rows.concat()))
    })?;
    assert_eq!(answers, (Vec::from_iter((1..=20).flat_map(|count| [-1, count])), b"77\n".to_vec()));
    assert_eq!(rig.proxy.routes()?["node/read"], 21);
    rig.finish()
}

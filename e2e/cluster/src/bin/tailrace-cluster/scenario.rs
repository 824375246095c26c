//! The life of one replica on a real cluster, through Helm, kubectl and psql alone.

use std::{collections::BTreeSet, time::Instant};

use anyhow::{Context, Result, ensure};
use serde_json::json;
use tailrace_cluster::eventually;

use crate::testbed::{Options, Testbed};

const REPLICA: &str = "replicadatabase/shop";
const REPLICA_MANIFEST: &str = include_str!("../../../manifests/replica.yaml");
const DELETE_REPLICA: [&str; 4] = ["delete", REPLICA, "--cascade=foreground", "--timeout=180s"];
const NODES: &str = "app.kubernetes.io/component=node";
const ORDERS: &str = "SELECT count(*), md5(string_agg(orders::text, ',' ORDER BY id)) FROM orders";

type Step = fn(&Testbed) -> Result<()>;

const STEPS: [(&str, Step); 13] = [
    ("the chart installs", install),
    ("a primary starts", start_primary),
    ("a wrong password shows in the Ready condition, with its fix", wrong_password),
    ("with the right one the replica becomes Ready", become_ready),
    ("a row written on the primary is read through shop-ro", read_from_every_node),
    ("it scales from one node to two, and both answer", scale),
    ("a TableResync reads its table from the primary again", resync),
    ("a TableResync of an unknown table fails", resync_unknown_table),
    ("every pod serves metrics and probes", metrics),
    ("a new ingest pod resumes from the volume", replace_ingest),
    ("so does a replica that is deleted and applied again", apply_again),
    ("deletion leaves the slot, and detach drops it", delete),
    ("the chart uninstalls", Testbed::uninstall_chart),
];

pub fn run(options: Options) -> Result<()> {
    let bed = Testbed::create(options)?;
    for (passed, (claim, step)) in STEPS.into_iter().enumerate() {
        let started = Instant::now();
        if let Err(error) = step(&bed) {
            bed.print_state();
            println!("\nFAILED  {claim}\ncluster: {passed} passed, 1 failed");
            return Err(error);
        }
        println!("ok  {claim} ({} s)", started.elapsed().as_secs());
    }
    println!("cluster: {} passed, 0 failed", STEPS.len());
    Ok(())
}

fn install(bed: &Testbed) -> Result<()> {
    bed.install_chart()?;
    bed.wait("Available", "deployment/tailrace-operator")
}

fn start_primary(bed: &Testbed) -> Result<()> {
    bed.start_primary()?;
    bed.sql_in("primary", "postgres", "CREATE DATABASE shop; CREATE EXTENSION pg_stat_statements")?;
    bed.sql(
        "primary",
        "CREATE TABLE orders (id int PRIMARY KEY, note text);
         CREATE TABLE customers (id int PRIMARY KEY);
         INSERT INTO orders SELECT n, md5(n::text) FROM generate_series(1, 5000) n;
         INSERT INTO customers SELECT generate_series(1, 300)",
    )
    .map(drop)
}

fn wrong_password(bed: &Testbed) -> Result<()> {
    bed.set_source_password("not-the-one")?;
    bed.kubectl.apply(REPLICA_MANIFEST)?;
    eventually("the cause in the condition", 180, || {
        let ready = bed.kubectl.get(REPLICA, ".status.conditions[0]['status', 'message']")?;
        ensure!(
            ready.starts_with("False") && ready.contains("password") && ready.contains("Fix: "),
            "{ready}"
        );
        ensure!(!ready.contains("not-the-one"), "the password is in the status");
        Ok(())
    })
}

fn become_ready(bed: &Testbed) -> Result<()> {
    bed.set_source_password(&bed.password)?;
    bed.wait("Ready", REPLICA)?;
    let nodes = bed.pods(NODES, ".metadata.name")?;
    ensure!(nodes.len() == 1, "the nodes are {nodes:?}");
    Ok(())
}

/// Writes a row, then connects through the Service until each node has shown it and all the others.
fn read_from_every_node(bed: &Testbed) -> Result<()> {
    let note = format!("note {}", rand::random::<u64>());
    let id = bed.sql(
        "primary",
        &format!("INSERT INTO orders SELECT max(id) + 1, '{note}' FROM orders RETURNING id"),
    )?;
    let lsn = bed.sql("primary", "SELECT pg_current_wal_lsn()")?;
    let expected = format!("t\n{note}\n{}", bed.sql("primary", ORDERS)?);
    let script = format!(
        "SELECT host(inet_server_addr()); SELECT tailrace.wait_for_lsn('{lsn}', 60000);
         SELECT note FROM orders WHERE id = {id}; {ORDERS}"
    );
    let nodes = BTreeSet::from_iter(bed.pods(NODES, ".status.podIP")?);
    let mut answers = BTreeSet::new();
    // A new node takes a moment to be routed to. A wrong answer is kept, and not made up for by a later one.
    eventually("an answer from each node", 120, || {
        let answer = bed.sql("shop-ro", &script)?;
        let (node, rows) = answer.split_once('\n').context("there is no answer")?;
        answers.insert((node.to_owned(), rows.to_owned()));
        let answered: BTreeSet<_> = answers.iter().map(|(node, _)| node.clone()).collect();
        ensure!(answered == nodes, "{answered:?} answered, and the nodes are {nodes:?}");
        Ok(())
    })?;
    ensure!(answers.iter().all(|(_, rows)| *rows == expected), "expected {expected:?}, and got {answers:?}");
    Ok(())
}

fn scale(bed: &Testbed) -> Result<()> {
    bed.kubectl.run(&["patch", REPLICA, "--type=merge", r#"--patch={"spec": {"replicas": 2}}"#])?;
    eventually("two ready nodes", 180, || {
        let ready = bed.kubectl.get(REPLICA, ".status.readyReplicas")?;
        ensure!(ready == "2", "{ready} are ready");
        Ok(())
    })?;
    bed.wait("Ready", REPLICA)?;
    read_from_every_node(bed)
}

fn apply_resync(bed: &Testbed, name: &str, table: &str) -> Result<()> {
    let resync = json!({
        "apiVersion": "tailrace.dev/v1alpha1",
        "kind": "TableResync",
        "metadata": {"name": name},
        "spec": {"replicaDatabase": "shop", "tables": [table]},
    });
    bed.kubectl.apply(&resync.to_string())
}

/// How many rows the primary has sent from a table by COPY, by its own count.
fn copied_rows(bed: &Testbed, table: &str) -> Result<u64> {
    let query =
        format!(r"SELECT coalesce(sum(rows), 0) FROM pg_stat_statements WHERE query ~* '^\s*COPY.*{table}'");
    Ok(bed.sql_in("primary", "postgres", &query)?.parse()?)
}

fn resync(bed: &Testbed) -> Result<()> {
    let rows: u64 = bed.sql("primary", "SELECT count(*) FROM orders")?.parse()?;
    let before = [copied_rows(bed, "orders")?, copied_rows(bed, "customers")?];
    ensure!(before == [5000, 300], "the first copy read {before:?} rows");
    apply_resync(bed, "orders-again", "public.orders")?;
    bed.wait("Complete", "tableresync/orders-again")?;
    let read = [copied_rows(bed, "orders")? - before[0], copied_rows(bed, "customers")? - before[1]];
    ensure!(read == [rows, 0], "the resync read {read:?} rows of orders and customers, and not [{rows}, 0]");
    read_from_every_node(bed)
}

fn resync_unknown_table(bed: &Testbed) -> Result<()> {
    apply_resync(bed, "typo", "public.odrers")?;
    bed.wait("Failed", "tableresync/typo")?;
    let message = bed.kubectl.get("tableresync/typo", ".status.conditions[0].message")?;
    ensure!(message.contains("odrers"), "the message is {message:?}");
    Ok(())
}

fn metrics(bed: &Testbed) -> Result<()> {
    let pods = bed.pods("app.kubernetes.io/name in (tailrace, tailrace-operator)", ".metadata.name")?;
    ensure!(pods.len() == 4, "expected the operator, ingest and two nodes, and found {pods:?}");
    for pod in pods {
        let base = format!("--raw=/api/v1/namespaces/{}/pods/{pod}:9187/proxy", bed.kubectl.namespace);
        let get = |path| {
            bed.kubectl.run(&["get", &format!("{base}/{path}")]).with_context(|| format!("{pod}/{path}"))
        };
        get("healthz")?;
        get("readyz")?;
        ensure!(
            get("metrics")?.lines().any(|line| line.starts_with("tailrace_")),
            "{pod} has no metric of ours"
        );
    }
    Ok(())
}

/// After `interrupt`, the replica must follow again, with the slot that it had and without another copy.
fn resumes_after(bed: &Testbed, interrupt: Step) -> Result<()> {
    let state = || anyhow::Ok((slots(bed)?, copied_rows(bed, "orders")?));
    let before = state()?;
    interrupt(bed)?;
    read_from_every_node(bed)?;
    bed.wait("Ready", REPLICA)?;
    let after = state()?;
    ensure!(after == before, "the slot and the copied rows went from {before:?} to {after:?}");
    Ok(())
}

fn slots(bed: &Testbed) -> Result<String> {
    bed.sql("primary", "SELECT slot_name FROM pg_replication_slots")
}

fn replace_ingest(bed: &Testbed) -> Result<()> {
    resumes_after(bed, |bed| bed.kubectl.run(&["delete", "pod/shop-ingest-0"]).map(drop))
}

fn apply_again(bed: &Testbed) -> Result<()> {
    resumes_after(bed, |bed| {
        bed.kubectl.run(&DELETE_REPLICA)?;
        bed.kubectl.apply(REPLICA_MANIFEST)?;
        bed.wait("Ready", REPLICA)
    })
}

/// Follows "Deleting a replica" in docs/kubernetes.md.
fn delete(bed: &Testbed) -> Result<()> {
    let (id, slot) =
        (bed.kubectl.get(REPLICA, ".status.replicaId")?, bed.kubectl.get(REPLICA, ".status.slot")?);
    bed.kubectl.run(&DELETE_REPLICA)?;
    let kinds = "pods,statefulsets,deployments,services,configmaps,secrets,persistentvolumeclaims";
    let left = bed.kubectl.run(&["get", kinds, "-l", "app.kubernetes.io/instance=shop", "--output=name"])?;
    ensure!(left == "persistentvolumeclaim/shop-data", "more or less than the volume is left: {left}");
    let kept = slots(bed)?;
    ensure!(!slot.is_empty() && kept == slot, "the status named the slot {slot:?}, and there is {kept:?}");
    let source = format!("TAILRACE_SOURCE={}", bed.source_uri(&bed.password));
    bed.kubectl.run(&["exec", "client", "--", "env", &source, "tailrace", "detach", "--replica", &id])?;
    ensure!(slots(bed)?.is_empty(), "the slot is still there");
    Ok(())
}

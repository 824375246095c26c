//! A damaged file has its table copied again, and no other.

use std::{fs, path::Path};

use anyhow::Result;
use tailrace_e2e::{TOKEN, Tailrace, api};
use tailrace_proto::ReportDamageRequest;
use tailrace_store::{FileKind, FileName, Rows};
use tailrace_testkit::Postgres;

use super::{Store, await_no_garbage, await_stored, copies_made, on_both_stores, stored};
use crate::{
    faults::{await_health, count},
    fixtures::primary_with,
};

on_both_stores! {
    every_kind_of_damage_to_every_kind_of_file_is_repaired
    ingest_finds_damage_without_a_node
    the_scrub_finds_damage_that_nothing_reads
}

const KINDS: [FileKind; 3] = [FileKind::Segment, FileKind::Keys, FileKind::DeadRows];
const HARMS: [Harm; 4] = [Harm::Flipped, Harm::Truncated, Harm::Deleted, Harm::Swapped];
const WARNINGS: &[&str] = &["is damaged", "cannot fetch", "cannot read"];

#[derive(Clone, Copy, Debug)]
enum Harm {
    Flipped,
    Truncated,
    Deleted,
    /// Replaced by a sound file of the same kind.
    Swapped,
}

impl Harm {
    fn inflict(self, file: &Path, sound: &Path) -> Result<()> {
        let mut bytes = fs::read(file)?;
        let middle = bytes.len() / 2;
        match self {
            Self::Flipped => bytes[middle] ^= 0x10,
            Self::Truncated => bytes.truncate(middle),
            Self::Deleted => return Ok(fs::remove_file(file)?),
            Self::Swapped => bytes = fs::read(sound)?,
        }
        Ok(fs::write(file, bytes)?)
    }
}

fn first_file(rows: &Rows, kind: FileKind) -> FileName {
    rows.own_files().find(|name| name.kind == kind).expect("each table has a file of each kind")
}

/// Tables that have one file of each kind. The value of `large` in row 1 is stored out of line.
fn prepare(store: &Store, tables: &[String]) -> Result<(Postgres, Tailrace)> {
    let for_each = |sql: &str| tables.iter().map(|table| sql.replace("@", table)).collect::<String>();
    let primary = primary_with(&for_each(
        "CREATE TABLE @ (id int PRIMARY KEY, body text, large text);
         ALTER TABLE @ ALTER large SET STORAGE EXTERNAL;
         INSERT INTO @ SELECT g, md5('@' || g), CASE g WHEN 1 THEN repeat('x', 9000) END FROM generate_series(1, 2000) g;",
    ))?;
    let ingest = store.ingest(&primary, "leaseDuration: 2s\n")?.expecting(WARNINGS).started()?;
    ingest.until("the first copy is in", || Ok(api::status(ingest.api(), TOKEN)?.ready))?;
    primary.sql(&for_each("DELETE FROM @ WHERE id % 7 = 0;"))?;
    for table in tables {
        await_stored(&ingest, table, |rows| !rows.dead_rows.is_empty())?;
    }
    Ok((primary, ingest))
}

fn every_kind_of_damage_to_every_kind_of_file_is_repaired(store: &Store) -> Result<()> {
    let name = |kind, harm| format!("{kind:?}_{harm:?}").to_lowercase();
    let victims =
        Vec::from_iter(KINDS.iter().flat_map(|&kind| HARMS.map(|harm| (name(kind, harm), kind, harm))));
    let tables = Vec::from_iter(victims.iter().map(|(table, ..)| table.clone()).chain(["sound".into()]));
    let (primary, mut ingest) = prepare(store, &tables)?;
    let (before, segments) = (stored(&ingest)?, store.home(&ingest)?.join("segments"));
    ingest.stop()?;
    for (table, kind, harm) in &victims {
        let path = |table: &str| segments.join(first_file(&before[table], *kind).to_string());
        harm.inflict(&path(table), &path("sound"))?;
    }

    ingest.start()?;
    let node = store.node(&ingest)?.expecting(WARNINGS).synced()?;
    let oracle = tailrace_e2e::Session::connect(&primary.uri())?;
    for table in &tables {
        // An error is allowed until the copy is in, and a wrong answer never.
        let by_key =
            format!("SELECT string_agg(body, ',' ORDER BY id) FROM {table} WHERE id IN (7, 8, 1999)");
        for query in [by_key, format!("SELECT sum(hashtext(body)) FROM {table}")] {
            let mut answer = String::new();
            node.until(&format!("{table} can be read"), || {
                answer = node.sql(&format!("SET enable_seqscan = off; {query}"))?;
                Ok(true)
            })?;
            assert_eq!(answer, oracle.sql(&query)?, "{query}");
        }
    }
    node.same_tables()?;
    for (table, ..) in &victims {
        await_stored(&ingest, table, |rows| rows.copy > before[table].copy)?;
    }
    assert_eq!(copies_made(&ingest)?, victims.len() as f64);
    assert!(count(&ingest, "FileDamaged")? > 0);
    assert_eq!(count(&ingest, "IngestFailed")?, 0);
    await_health(&ingest)?;
    await_no_garbage(&ingest, &segments)?;
    node.finish()?;
    ingest.finish()
}

fn ingest_finds_damage_without_a_node(store: &Store) -> Result<()> {
    let victims = [
        ("merged", FileKind::Segment, "DELETE FROM merged WHERE id > 500"),
        ("toasted", FileKind::Segment, "UPDATE toasted SET body = 'new' WHERE id = 1"),
        ("updated", FileKind::Keys, "UPDATE updated SET body = 'new' WHERE id = 2"),
        ("indexed", FileKind::Segment, "CREATE INDEX ON indexed (body)"),
    ];
    let tables = Vec::from_iter(victims.iter().map(|(table, ..)| table.to_string()).chain(["sound".into()]));
    let (primary, mut ingest) = prepare(store, &tables)?;
    let (before, segments) = (stored(&ingest)?, store.home(&ingest)?.join("segments"));
    ingest.stop()?;
    for (table, kind, _) in victims {
        let file = segments.join(first_file(&before[table], kind).to_string());
        Harm::Flipped.inflict(&file, &file)?;
    }

    ingest.start()?;
    await_stored(&ingest, "sound", |_| true)?;
    for kind in KINDS {
        let report = ReportDamageRequest { name: first_file(&before["sound"], kind).to_string() };
        api::call(ingest.api(), TOKEN, async |client| client.report_damage(report).await)??;
    }
    for (table, _, change) in victims {
        primary.sql(change)?;
        await_stored(&ingest, table, |rows| rows.copy > before[table].copy)?;
        await_health(&ingest)?;
    }
    assert_eq!((copies_made(&ingest)?, count(&ingest, "FileDamaged")?), (4.0, 4));
    let node = store.node(&ingest)?.synced()?;
    node.same_tables()?;
    node.finish()?;
    ingest.finish()
}

fn the_scrub_finds_damage_that_nothing_reads(store: &Store) -> Result<()> {
    let victims = KINDS.map(|kind| (format!("{kind:?}_victim").to_lowercase(), kind));
    let tables = Vec::from_iter(victims.iter().map(|(table, _)| table.clone()).chain(["sound".into()]));
    let (_primary, mut ingest) = prepare(store, &tables)?;
    ingest.stop()?;
    let ingest = store.configure(ingest, "  scrubRate: 16Gi\nleaseDuration: 2s\n")?.started()?;
    await_stored(&ingest, "sound", |_| true)?;
    let (before, segments) = (stored(&ingest)?, store.home(&ingest)?.join("segments"));
    for (table, kind) in &victims {
        let file = segments.join(first_file(&before[table], *kind).to_string());
        Harm::Flipped.inflict(&file, &file)?;
        await_stored(&ingest, table, |rows| rows.copy > before[table].copy)?;
    }
    await_health(&ingest)?;
    assert_eq!(copies_made(&ingest)?, victims.len() as f64);
    assert!(api::metric(ingest.flag("--metrics-listen"), "tailrace_scrubbed_bytes_total")? > 0.0);
    ingest.finish()
}

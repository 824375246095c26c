//! A damaged file of a projection gives errors until it is made again, and never a wrong answer.

use std::{fs, path::PathBuf};

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use tailrace_e2e::{Tailrace, sqlstate};

use super::{PEOPLE, REACHED, REACHED_BY_SQL, SOCIAL, await_projection, await_status};
use crate::fixtures::{mentions, primary_with};

/// The newest manifest, and its contents.
fn manifest(ingest: &Tailrace) -> Result<(PathBuf, Value)> {
    let mut paths = fs::read_dir(ingest.data_dir().join("ingest/segments"))?
        .map(|it| Ok(it?.path()))
        .collect::<Result<Vec<_>>>()?;
    paths.retain(|path| path.extension().is_some_and(|it| it == "graph"));
    let path = paths.into_iter().max().context("there is no graph's file")?;
    let file = fs::read(&path)?;
    Ok((path, serde_json::from_slice(&file[8..file.len() - 4])?))
}

#[test]
fn a_damaged_chunk_delta_or_manifest_is_made_again() -> Result<()> {
    let primary = primary_with(PEOPLE)?;
    let ingest = Tailrace::ingest(&primary)?.with_config(SOCIAL)?.expecting(&["is damaged"]).started()?;
    let witness = Tailrace::serve(&ingest)?.synced()?;
    await_projection(&witness)?;
    let current = "SELECT generation FROM tailrace_graph.projection_status WHERE is_current";
    let victims = [
        ("/chunks/0/file", "repair"),
        ("/deltas/0/1/file", "repair"),
        ("", "repair"),
        ("/dictionaries/0/file", "build"),
    ];
    for (round, (pointer, remedy)) in victims.into_iter().enumerate() {
        super::rebuild(&ingest, "social")?.success()?;
        witness.sync()?;
        // A rebuild moves no position, and the last round's generation may have one delta too.
        await_status(&witness, "projection_status", "is_current AND made_by = 'build'")?;
        primary.sql(&format!("BEGIN; DELETE FROM follows WHERE (a, b) = ({round}, {round} + 1); INSERT INTO follows VALUES (0, 100 + {round}); COMMIT"))?;
        await_status(&witness, "projection_status", "is_current AND deltas[1] = 1")?;
        let (generation, (path, contents)) = (witness.sql(current)?, manifest(&ingest)?);
        let named = contents.pointer(pointer).and_then(Value::as_u64);
        let path = named.map_or(path.clone(), |id| path.with_file_name(format!("{id:016x}.graph")));
        let mut file = fs::read(&path)?;
        let middle = file.len() / 2;
        file[middle] ^= 1;
        fs::write(&path, file)?;

        // A new node has nothing in its cache.
        let node = Tailrace::serve(&ingest)?.expecting(&["damaged"]).synced()?;
        let (wanted, mut refusals) = (primary.sql(REACHED_BY_SQL)?, 0);
        node.until("the graph answers again", || match node.session()?.sql(REACHED) {
            Ok(answer) => {
                assert_eq!(answer, wanted, "with {pointer:?} damaged");
                Ok(true)
            }
            Err(error) => {
                assert_eq!(sqlstate(&error), Some("XX001"), "{error:#}");
                refusals += 1;
                Ok(false)
            }
        })?;
        // A node fetches deltas and manifests as it starts, so their repair may come before its first query.
        let is_prefetched = pointer.is_empty() || pointer.starts_with("/deltas");
        ensure!(refusals > 0 || is_prefetched, "the damage in {pointer:?} went unnoticed");
        await_status(
            &node,
            "projection_status",
            &format!("generation > {generation} AND made_by = '{remedy}'"),
        )?;
        mentions(&ingest.log(), &[&path.file_name().context("it has a name")?.to_string_lossy()])?;
        node.finish()?;
    }
    witness.finish()?;
    ingest.finish()
}

#[test]
fn only_retained_generations_keep_their_files() -> Result<()> {
    let primary = primary_with(PEOPLE)?;
    let config = format!("leaseDuration: 4s{SOCIAL}  retainedGenerations: 1\n");
    let replica = Tailrace::run(&primary)?.with_config(&config)?.synced()?;
    let files = || {
        let paths = fs::read_dir(replica.data_dir().join("ingest/segments"))?.flatten().map(|it| it.path());
        anyhow::Ok(paths.filter(|path| path.extension().is_some_and(|it| it == "graph")).count())
    };
    await_projection(&replica)?;
    let (one_generation, pinned) = (files()?, replica.session()?);
    let before = pinned.sql(&format!(
        "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1 FROM people LIMIT 0; {REACHED_BY_SQL}"
    ))?;
    primary.sql("DELETE FROM follows WHERE a = 1")?;
    // If it came after the rebuilds, it would add a delta's file.
    replica.sync()?;
    for _ in 0..2 {
        super::rebuild(&replica, "social")?.success()?;
    }
    super::agrees(&primary, &replica)?;
    std::thread::sleep(std::time::Duration::from_secs(5));
    // Its first use of the files comes after two later generations.
    assert_eq!(pinned.sql(REACHED)?, before);
    pinned.sql("COMMIT")?;
    replica.until("the old files are deleted", || Ok(files()? == one_generation))?;

    fs::write(replica.flag("--config"), "leaseDuration: 4s")?;
    replica.until("a dropped graph's files are deleted", || Ok(files()? == 0))?;
    replica.finish()
}

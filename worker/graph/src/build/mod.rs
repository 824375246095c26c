//! Makes a graph's next generation, from the last one and the tables at a checkpoint.
//!
//! It only writes new files. Nothing changes for a reader until a checkpoint names the result.

mod base;
mod deltas;
mod spill;
#[cfg(test)]
mod tests;
mod workshop;

use std::{collections::BTreeSet, path::Path, sync::Mutex};

use tailrace_model::{
    FileId, TableId,
    graph::{BuildKind, Covered, Generation, Shape},
};
use tailrace_store::{Directory, FileKind, FileName, StoreError};

use self::workshop::Workshop;
use crate::{Manifests, feed::Feed, manifest::ProjectionManifest};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("a file of a table is damaged")]
    TableDamaged(TableId, FileName),
    #[error("a file of the projection is damaged")]
    Damaged(FileId),
    #[error("its keys, or the edges of a few nodes, take more than {0} MiB, so ingest needs more memory")]
    TooLarge(usize),
    #[error("it is no longer wanted, or would take a full build")]
    Cancelled,
    #[error("Tailrace has a bug, which its log shows")]
    Panicked,
    #[error(transparent)]
    Store(#[from] StoreError),
}

type Result<T> = std::result::Result<T, Error>;

pub struct Job {
    feeds: Vec<Feed>,
    generations: Vec<Generation>,
    pub damaged: BTreeSet<FileId>,
    pub full_build: FullBuild,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum FullBuild {
    #[default]
    IfNeeded,
    Requested,
    /// One has just failed, so the last generation is kept going for as long as it can be.
    Avoided,
}

pub struct Means<'a> {
    pub files: &'a Directory,
    /// A folder for a temporary file.
    pub scratch: &'a Path,
    /// What the keys of a full build may take, and then each chunk.
    pub memory_bytes: usize,
    /// Held during a full build, so that only one graph at a time takes that much.
    pub turn: &'a Mutex<()>,
    pub is_cancelled: &'a dyn Fn() -> bool,
}

impl Job {
    /// `None` while one of the tables has no rows.
    pub fn new(shape: &Shape, generations: &[Generation], manifests: Manifests<'_>) -> Option<Self> {
        let (feeds, generations) = (Feed::all(shape, manifests).ok()?, generations.to_vec());
        Some(Self { feeds, generations, damaged: BTreeSet::new(), full_build: FullBuild::IfNeeded })
    }

    fn fits(&self, generation: &Generation) -> bool {
        generation.sources.iter().map(|it| &it.source).eq(self.feeds.iter().map(|feed| &feed.source))
    }

    pub fn is_due(&self) -> bool {
        let is_current = |(covered, feed): (&Covered, &Feed)| {
            (covered.next_row, covered.live_rows) == (feed.rows.next_row, feed.rows.live_rows)
        };
        let is_settled = |last: &Generation| {
            self.fits(last)
                && last.sources.iter().zip(&self.feeds).all(is_current)
                && !deltas::has_many_dead(&last.sources)
        };
        self.full_build == FullBuild::Requested
            || !self.damaged.is_empty()
            || !self.generations.last().is_some_and(is_settled)
    }

    /// The generations that are whole, the new one last.
    pub fn run(mut self, means: &Means<'_>) -> Result<Vec<Generation>> {
        let next = loop {
            let mut workshop = Workshop::new(means, &self.feeds);
            let outcome = self.make(&mut workshop);
            let kept = BTreeSet::from_iter(outcome.iter().flat_map(Generation::all_files));
            let unused = workshop.written.iter().filter(|file| !kept.contains(file));
            unused.for_each(|&file| means.files.discard(FileKind::Graph.named(file)));
            match outcome {
                Err(Error::Damaged(file))
                    if !workshop.written.contains(&file) && self.damaged.insert(file) => {}
                outcome => break outcome?,
            }
        };
        self.generations
            .retain(|generation| generation.all_files().all(|file| !self.damaged.contains(&file)));
        self.generations.push(next);
        Ok(self.generations)
    }

    fn make(&self, workshop: &mut Workshop<'_>) -> Result<Generation> {
        let number = self.generations.last().map_or(1, |last| last.number + 1);
        let start = self.starting_point(workshop)?;
        let built = start.as_ref().map_or(number, |(_, generation)| generation.built);
        let (manifest, sources, origin) = match start {
            Some((mut manifest, generation)) => {
                let mut sources = generation.sources.clone();
                deltas::append(workshop, &mut manifest, &mut sources)?;
                let origin = deltas::compact(workshop, &mut manifest, &mut sources, &self.damaged)?;
                (manifest, sources, if self.damaged.is_empty() { origin } else { BuildKind::Repair })
            }
            None if self.full_build == FullBuild::Avoided => return Err(Error::Cancelled),
            None => {
                let _turn = workshop.means.turn.lock();
                let whole = |feed: &Feed| Covered {
                    source: feed.source.clone(),
                    next_row: feed.rows.next_row,
                    live_rows: feed.rows.live_rows,
                    dead_rows: 0,
                };
                (base::build(workshop, None)?, self.feeds.iter().map(whole).collect(), BuildKind::Build)
            }
        };
        Ok(Generation {
            number,
            built,
            origin,
            manifest: workshop.write_file(&serde_json::to_vec(&manifest).map_err(StoreError::from)?)?,
            dictionaries: manifest.dictionaries.iter().map(|part| part.file).collect(),
            chunks: manifest.chunks.iter().flatten().map(|part| part.file).collect(),
            deltas: [0, 1, 2]
                .map(|level| manifest.deltas.iter().filter(|it| it.0 == level).map(|it| it.1.file).collect()),
            sources,
            bytes: manifest.parts().map(|part| part.bytes).sum(),
        })
    }

    /// The newest generation that is worth building on. Of its files, only chunks can be made again alone.
    fn starting_point(&self, workshop: &Workshop<'_>) -> Result<Option<(ProjectionManifest, &Generation)>> {
        let usable = |it: &&Generation| {
            self.full_build != FullBuild::Requested && self.fits(it) && !self.damaged.contains(&it.manifest)
        };
        for generation in self.generations.iter().rev().filter(usable) {
            let manifest = ProjectionManifest::decode(&workshop.read_file(generation.manifest)?)?;
            let new_rows: u64 = self.feeds.iter().map(|feed| feed.rows_beyond(Some(generation))).sum();
            let rows: u64 = self.feeds.iter().map(|feed| feed.rows.live_rows).sum();
            // Chunks are sized for the graph as it was built, and keys stay after their rows are gone.
            let has_doubled = |now: u64, built: u64| now > 2 * built + 64;
            let has_outgrown = has_doubled(manifest.vertices.into(), manifest.built_vertices.into())
                || has_doubled(rows, manifest.built_rows)
                || new_rows > generation.rows().iter().sum();
            if has_outgrown && self.full_build == FullBuild::IfNeeded {
                break;
            } else if manifest.keyed_parts().all(|part| !self.damaged.contains(&part.file)) {
                return Ok(Some((manifest, generation)));
            }
        }
        Ok(None)
    }
}

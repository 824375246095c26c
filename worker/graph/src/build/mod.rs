//! Makes a graph's next generation, from the last one and the tables at a checkpoint.
//!
//! It only writes new files. Nothing changes for a reader until a checkpoint names the result.

mod base;
mod context;
mod deltas;
mod spill;
#[cfg(test)]
mod tests;

use std::{collections::BTreeSet, path::Path, sync::Mutex};

use tailrace_model::{
    FileId, TableId,
    graph::{BuildKind, Covered, Generation, Shape},
};
use tailrace_store::{Directory, FileKind, FileName, StoreError};

use self::context::BuildContext;
use crate::{Manifests, input::TableInput, manifest::ProjectionManifest};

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

/// The work of making one graph's next generation.
pub struct Job {
    inputs: Vec<TableInput>,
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

/// What a job may use.
pub struct Resources<'a> {
    pub files: &'a Directory,
    /// A folder for a temporary file.
    pub scratch: &'a Path,
    /// What the keys of a full build may take, and then each chunk.
    pub memory_bytes: usize,
    /// Held during a full build, so that only one graph at a time takes that much.
    pub full_build_lock: &'a Mutex<()>,
    pub is_cancelled: &'a dyn Fn() -> bool,
    /// Called for each damaged file of the projection that the job finds by itself.
    pub found_damage: &'a dyn Fn(FileId),
}

impl Job {
    /// Prepares a job. Returns `None` while one of the tables has no rows.
    pub fn new(shape: &Shape, generations: &[Generation], manifests: Manifests<'_>) -> Option<Self> {
        let (inputs, generations) = (TableInput::all(shape, manifests).ok()?, generations.to_vec());
        Some(Self { inputs, generations, damaged: BTreeSet::new(), full_build: FullBuild::IfNeeded })
    }

    fn fits(&self, generation: &Generation) -> bool {
        generation.sources.iter().map(|it| &it.source).eq(self.inputs.iter().map(|input| &input.source))
    }

    pub fn is_due(&self) -> bool {
        let is_current = |(covered, input): (&Covered, &TableInput)| {
            (covered.next_row, covered.live_rows) == (input.rows.next_row, input.rows.live_rows)
        };
        let is_settled = |last: &Generation| {
            self.fits(last)
                && last.sources.iter().zip(&self.inputs).all(is_current)
                && !deltas::has_many_dead(&last.sources)
        };
        self.full_build == FullBuild::Requested
            || !self.damaged.is_empty()
            || !self.generations.last().is_some_and(is_settled)
    }

    /// Makes the next generation. Returns the undamaged ones, the new one last.
    pub fn run(mut self, resources: &Resources<'_>) -> Result<Vec<Generation>> {
        let next = loop {
            let mut context = BuildContext::new(resources, &self.inputs);
            let outcome = self.make(&mut context);
            let kept = BTreeSet::from_iter(outcome.iter().flat_map(Generation::all_files));
            let unused = context.written.iter().filter(|file| !kept.contains(file));
            unused.for_each(|&file| resources.files.discard(FileKind::Graph.named(file)));
            match outcome {
                Err(Error::Damaged(file))
                    if !context.written.contains(&file) && self.damaged.insert(file) =>
                {
                    (resources.found_damage)(file)
                }
                outcome => break outcome?,
            }
        };
        self.generations
            .retain(|generation| generation.all_files().all(|file| !self.damaged.contains(&file)));
        self.generations.push(next);
        Ok(self.generations)
    }

    fn make(&self, context: &mut BuildContext<'_>) -> Result<Generation> {
        let number = self.generations.last().map_or(1, |last| last.number + 1);
        let start = self.starting_point(context)?;
        let built = start.as_ref().map_or(number, |(_, generation)| generation.built);
        let (manifest, sources, origin) = match start {
            Some((mut manifest, generation)) => {
                let mut sources = generation.sources.clone();
                deltas::append(context, &mut manifest, &mut sources)?;
                let origin = deltas::compact(context, &mut manifest, &mut sources, &self.damaged)?;
                (manifest, sources, if self.damaged.is_empty() { origin } else { BuildKind::Repair })
            }
            None if self.full_build == FullBuild::Avoided => return Err(Error::Cancelled),
            None => {
                let _only_build = context.resources.full_build_lock.lock();
                let whole = |input: &TableInput| Covered {
                    source: input.source.clone(),
                    next_row: input.rows.next_row,
                    live_rows: input.rows.live_rows,
                    dead_rows: 0,
                };
                (base::build(context, None)?, self.inputs.iter().map(whole).collect(), BuildKind::Build)
            }
        };
        Ok(Generation {
            number,
            built,
            origin,
            manifest: context.write_file(&serde_json::to_vec(&manifest).map_err(StoreError::from)?)?,
            dictionaries: manifest.dictionaries.iter().map(|part| part.file).collect(),
            chunks: manifest.chunks.iter().flatten().map(|part| part.file).collect(),
            deltas: [0, 1, 2]
                .map(|level| manifest.deltas.iter().filter(|it| it.0 == level).map(|it| it.1.file).collect()),
            sources,
            bytes: manifest.parts().map(|part| part.bytes).sum(),
        })
    }

    /// Finds the newest generation that is worth building on. Of its files, only chunks can be made again alone.
    fn starting_point(
        &self,
        context: &BuildContext<'_>,
    ) -> Result<Option<(ProjectionManifest, &Generation)>> {
        let usable = |it: &&Generation| {
            self.full_build != FullBuild::Requested && self.fits(it) && !self.damaged.contains(&it.manifest)
        };
        for generation in self.generations.iter().rev().filter(usable) {
            let manifest = ProjectionManifest::decode(&context.read_file(generation.manifest)?)?;
            let new_rows: u64 =
                self.inputs.iter().map(|input| input.unprojected_rows(Some(generation))).sum();
            let rows: u64 = self.inputs.iter().map(|input| input.rows.live_rows).sum();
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

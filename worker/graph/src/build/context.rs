//! A job's reading and writing of files.

use std::ops::Range;

use bytes::Bytes;
use roaring::{RoaringBitmap, RoaringTreemap};
use tailrace_model::{Column, FileId, RowId};
use tailrace_store::{FileKind, FileName, FileSource, StoreError, Value, dead_rows, graph_file, segment};

use super::{Error, Resources, Result};
use crate::{
    input::{NodeOrEdge, TableInput},
    manifest::{PieceInfo, ProjectionManifest},
    piece::{Entry, EntryKind, Piece, SourceRow},
    piece_builder::Dictionary,
};

/// One attempt at a generation: its inputs, and the files that it has written.
pub(super) struct BuildContext<'a> {
    pub(super) resources: &'a Resources<'a>,
    pub(super) inputs: &'a [TableInput],
    pub(super) written: Vec<FileId>,
}

impl<'a> BuildContext<'a> {
    pub(super) fn new(resources: &'a Resources<'a>, inputs: &'a [TableInput]) -> Self {
        Self { resources, inputs, written: Vec::new() }
    }

    pub(super) fn write_file(&mut self, body: &[u8]) -> Result<FileId> {
        self.resources.check()?;
        Ok(graph_file::write(self.resources.files, body).inspect(|&file| self.written.push(file))?)
    }

    pub(super) fn write_piece(&mut self, body: &[u8], entries: &[Entry]) -> Result<PieceInfo> {
        let (file, has_invalid_weight) =
            (self.write_file(body)?, entries.iter().any(Entry::has_invalid_weight));
        Ok(PieceInfo {
            file,
            entries: entries.len(),
            bytes: body.len() as u64,
            has_invalid_weight,
            all_nodes: None,
        })
    }

    /// Writes a chunk, unless it would be empty.
    pub(super) fn write_chunk(
        &mut self,
        vertices: Range<u32>,
        entries: &[Entry],
    ) -> Result<Option<PieceInfo>> {
        if entries.is_empty() {
            return Ok(None);
        }
        let nodes = || entries.iter().filter(|entry| entry.kind == EntryKind::Node);
        let source = nodes().next().map(|first| first.origin.source());
        let with_nodes = nodes().filter(|it| Some(it.origin.source()) == source).map(|it| it.vertex);
        let count = RoaringBitmap::from_iter(with_nodes).len() as u32;
        let all_nodes = source.zip((count as usize == vertices.len()).then_some(count));
        let part = self.write_piece(&Piece::encode(0, &[], entries, Some(vertices)), entries)?;
        Ok(Some(PieceInfo { all_nodes, ..part }))
    }

    pub(super) fn read_file(&self, file: FileId) -> Result<Bytes> {
        self.resources.check()?;
        let classify =
            |error: StoreError| if error.is_damage() { Error::Damaged(file) } else { error.into() };
        graph_file::read(self.resources.files, file).map_err(classify)
    }

    pub(super) fn read_piece(&self, part: &PieceInfo) -> Result<Piece> {
        Ok(Piece::open(self.read_file(part.file)?)?)
    }

    pub(super) fn dictionary(&self, manifest: &ProjectionManifest) -> Result<Dictionary> {
        let mut dictionary = Dictionary::default();
        for part in manifest.keyed_parts() {
            dictionary.push(&self.read_piece(part)?);
        }
        Ok(dictionary)
    }
}

impl Resources<'_> {
    fn check(&self) -> Result<()> {
        if (self.is_cancelled)() { Err(Error::Cancelled) } else { Ok(()) }
    }

    pub(super) fn check_memory(&self, bytes: usize) -> Result<()> {
        if bytes > self.memory_bytes { Err(Error::TooLarge(self.memory_bytes >> 20)) } else { Ok(()) }
    }

    /// Fails unless a chunk of this many entries fits in memory, beside its encoded form.
    pub(super) fn check_chunk(&self, entries: usize) -> Result<()> {
        self.check_memory(entries * 2 * size_of::<Entry>())
    }

    /// Visits the nodes or edges of the live rows from `first` on. Returns how many such rows there are.
    pub(super) fn scan(
        &self,
        (source, input): (usize, &TableInput),
        first: RowId,
        mut visit: impl FnMut(&NodeOrEdge, SourceRow) -> Result<()>,
    ) -> Result<u64> {
        let (mut item, mut rows) = (NodeOrEdge::default(), 0);
        self.live_values(input, &Vec::from_iter(&input.columns), first, |id, values| {
            rows += 1;
            if input.read(values, &mut item) { visit(&item, SourceRow::new(source, id)) } else { Ok(()) }
        })?;
        Ok(rows)
    }

    pub(super) fn live_rows(&self, input: &TableInput) -> Result<RoaringTreemap> {
        let mut live = RoaringTreemap::new();
        self.live_values(input, &[], RowId(0), |id, _| {
            live.insert(id.0);
            Ok(())
        })?;
        Ok(live)
    }

    fn live_values(
        &self,
        input: &TableInput,
        columns: &[&Column],
        first: RowId,
        mut visit: impl FnMut(RowId, &[Value<'_>]) -> Result<()>,
    ) -> Result<()> {
        let classify = |file: FileName, error| match error {
            Error::Store(error) if error.is_damage() => Error::TableDamaged(input.table, file),
            other => other,
        };
        let mut segments = Vec::new();
        for page in input.rows.pages.iter().filter(|page| page.last_row >= first) {
            segments.extend(page.read(self.files).map_err(|error| classify(page.file_name(), error.into()))?);
        }
        let mut segments =
            segments.iter().chain(&input.rows.tail).filter(|it| it.last_row >= first).peekable();
        let mut dead = RoaringTreemap::new();
        for &id in input.rows.dead_rows.iter().filter(|_| segments.peek().is_some()) {
            let name = FileKind::DeadRows.named(id);
            let read = self
                .files
                .read_all(name)
                .map_err(StoreError::from)
                .and_then(|file| dead_rows::decode(id, &file));
            dead |= read.map_err(|error| classify(name, error.into()))?;
        }
        segments.try_for_each(|stored| {
            self.check()?;
            let live = |id: RowId, values: &[Value<'_>]| {
                if dead.contains(id.0) { Ok(()) } else { visit(id, values) }
            };
            segment::for_each_value(self.files, stored, columns, first, live)
                .map_err(|error| classify(stored.file_name(), error))
        })
    }
}

//! A job's reading and writing of files.

use std::ops::Range;

use bytes::Bytes;
use roaring::{RoaringBitmap, RoaringTreemap};
use tailrace_model::{Column, FileId, RowId};
use tailrace_store::{FileKind, FileName, FileSource, StoreError, Value, dead_rows, graph_file, segment};

use super::{Error, Means, Result};
use crate::{
    draft::Dictionary,
    feed::{Feed, Item},
    manifest::{Part, ProjectionManifest},
    piece::{Entry, Lane, Piece, SourceRow},
};

pub(super) struct Workshop<'a> {
    pub(super) means: &'a Means<'a>,
    pub(super) feeds: &'a [Feed],
    pub(super) written: Vec<FileId>,
}

impl<'a> Workshop<'a> {
    pub(super) fn new(means: &'a Means<'a>, feeds: &'a [Feed]) -> Self {
        Self { means, feeds, written: Vec::new() }
    }

    pub(super) fn write_file(&mut self, body: &[u8]) -> Result<FileId> {
        self.means.check()?;
        Ok(graph_file::write(self.means.files, body).inspect(|&file| self.written.push(file))?)
    }

    pub(super) fn write_piece(&mut self, body: &[u8], entries: &[Entry]) -> Result<Part> {
        let (file, has_unfit) = (self.write_file(body)?, entries.iter().any(Entry::is_unfit));
        Ok(Part { file, entries: entries.len(), bytes: body.len() as u64, has_unfit, all_nodes: None })
    }

    /// Unless it would be empty.
    pub(super) fn write_chunk(&mut self, vertices: Range<u32>, entries: &[Entry]) -> Result<Option<Part>> {
        if entries.is_empty() {
            return Ok(None);
        }
        let nodes = || entries.iter().filter(|entry| entry.lane == Lane::Node);
        let source = nodes().next().map(|first| first.origin.source());
        let with_nodes = nodes().filter(|it| Some(it.origin.source()) == source).map(|it| it.vertex);
        let count = RoaringBitmap::from_iter(with_nodes).len() as u32;
        let all_nodes = source.zip((count as usize == vertices.len()).then_some(count));
        let part = self.write_piece(&Piece::encode(0, &[], entries, Some(vertices)), entries)?;
        Ok(Some(Part { all_nodes, ..part }))
    }

    pub(super) fn read_file(&self, file: FileId) -> Result<Bytes> {
        self.means.check()?;
        let blame = |error: StoreError| if error.is_damage() { Error::Damaged(file) } else { error.into() };
        graph_file::read(self.means.files, file).map_err(blame)
    }

    pub(super) fn read_piece(&self, part: &Part) -> Result<Piece> {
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

impl Means<'_> {
    fn check(&self) -> Result<()> {
        if (self.is_cancelled)() { Err(Error::Cancelled) } else { Ok(()) }
    }

    pub(super) fn check_memory(&self, bytes: usize) -> Result<()> {
        if bytes > self.memory_bytes { Err(Error::TooLarge(self.memory_bytes >> 20)) } else { Ok(()) }
    }

    /// A chunk is held in memory, beside its encoded form.
    pub(super) fn check_chunk(&self, entries: usize) -> Result<()> {
        self.check_memory(entries * 2 * size_of::<Entry>())
    }

    /// Visits the nodes or edges of the live rows from `first` on. Returns how many such rows there are.
    pub(super) fn scan(
        &self,
        (source, feed): (usize, &Feed),
        first: RowId,
        mut visit: impl FnMut(&Item, SourceRow) -> Result<()>,
    ) -> Result<u64> {
        let (mut item, mut rows) = (Item::default(), 0);
        self.live_values(feed, &Vec::from_iter(&feed.columns), first, |id, values| {
            rows += 1;
            if feed.read(values, &mut item) { visit(&item, SourceRow::new(source, id)) } else { Ok(()) }
        })?;
        Ok(rows)
    }

    pub(super) fn live_rows(&self, feed: &Feed) -> Result<RoaringTreemap> {
        let mut live = RoaringTreemap::new();
        self.live_values(feed, &[], RowId(0), |id, _| {
            live.insert(id.0);
            Ok(())
        })?;
        Ok(live)
    }

    fn live_values(
        &self,
        feed: &Feed,
        columns: &[&Column],
        first: RowId,
        mut visit: impl FnMut(RowId, &[Value<'_>]) -> Result<()>,
    ) -> Result<()> {
        let blame = |file: FileName, error| match error {
            Error::Store(error) if error.is_damage() => Error::TableDamaged(feed.table, file),
            other => other,
        };
        let mut segments = feed.rows.segments.iter().filter(|segment| segment.last_row >= first).peekable();
        let mut dead = RoaringTreemap::new();
        for &id in feed.rows.dead_rows.iter().filter(|_| segments.peek().is_some()) {
            let name = FileKind::DeadRows.named(id);
            let read = self
                .files
                .read_all(name)
                .map_err(StoreError::from)
                .and_then(|file| dead_rows::decode(id, &file));
            dead |= read.map_err(|error| blame(name, error.into()))?;
        }
        segments.try_for_each(|stored| {
            self.check()?;
            let live = |id: RowId, values: &[Value<'_>]| {
                if dead.contains(id.0) { Ok(()) } else { visit(id, values) }
            };
            segment::for_each_value(self.files, stored, columns, first, live)
                .map_err(|error| blame(FileKind::Segment.named(stored.file), error))
        })
    }
}

//! Reads a segment's footer, and with it any of its extents, columns and pages.

use std::{ops::Range, sync::Arc};

use arrow_array::RecordBatch;
use arrow_schema::Schema;
use bytes::{Buf, Bytes};
use parquet::{
    arrow::{
        ProjectionMask,
        arrow_reader::{
            ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder, RowSelection,
            RowSelectionPolicy,
        },
    },
    file::{
        metadata::{PageIndexPolicy, ParquetMetaData, ParquetMetaDataReader},
        page_index::offset_index::PageLocation,
    },
};
use tailrace_model::FileId;

use super::{
    FORMAT, FORMAT_KEY, bounds,
    checksums::{self, CHECKSUM_BYTES, CHUNKS_KEY, ChunkEnd},
    window::Window,
};
use crate::{Extent, FileKind, FileName, FileSource, Result, StoreError, envelope, extent};

const WHAT: &str = "a segment";
pub(super) const DAMAGED: StoreError = StoreError::Damaged(WHAT);
/// Most footers are shorter, and so take one read.
const TAIL_BYTES: u64 = 160 << 10;
/// A check of the whole file reads this many chunks at a time.
const CHUNKS_PER_READ: usize = 256;

/// A segment's table of contents, with which an extent, a column of it or a slice takes one round of reads.
pub struct Footer {
    name: FileName,
    metadata: ArrowReaderMetadata,
    ends: Vec<ChunkEnd>,
}

/// The end of a file, which grows towards its start as needed.
struct Tail<'a> {
    source: &'a dyn FileSource,
    name: FileName,
    size: u64,
    data: Bytes,
}

impl Tail<'_> {
    fn last(&mut self, bytes: u64) -> Result<Bytes> {
        if bytes > self.data.len() as u64 {
            self.data = self.source.read(self.name, self.size.checked_sub(bytes).ok_or(DAMAGED)?, bytes)?;
        }
        Ok(self.data.slice(self.data.len() - bytes as usize..))
    }

    fn check(&self, bytes: &[u8], mut checksum: &[u8]) -> Result<()> {
        (checksum.try_get_u32_le() == Ok(envelope::checksum(self.name.id, bytes)))
            .then_some(())
            .ok_or(DAMAGED)
    }
}

impl Footer {
    pub fn read(source: &dyn FileSource, file: FileId) -> Result<Self> {
        let name = FileKind::Segment.named(file);
        let size = source.size(name)?;
        let mut tail = Tail { source, name, size, data: Bytes::new() };
        let metadata_bytes = checksums::metadata_bytes(&tail.last(TAIL_BYTES.min(size))?).ok_or(DAMAGED)?;
        let footer_bytes = CHECKSUM_BYTES + metadata_bytes as u64 + 8;
        let mut footer = tail.last(footer_bytes)?;
        let checksum = footer.split_to(CHECKSUM_BYTES as usize);
        tail.check(&footer, &checksum)?;
        let mut metadata = ParquetMetaDataReader::decode_metadata(&footer[..metadata_bytes])?;

        let value = |key| {
            let mut pairs = metadata.file_metadata().key_value_metadata()?.iter();
            pairs.find(|pair| pair.key == key)?.value.as_deref()
        };
        match value(FORMAT_KEY).and_then(|format| format.parse().ok()) {
            Some(..=FORMAT) => {}
            Some(found) => return Err(StoreError::NewerFormat { what: WHAT, found }),
            None => return Err(DAMAGED),
        }
        let ends = value(CHUNKS_KEY).and_then(checksums::parse).ok_or(DAMAGED)?;
        let after_chunks = size.checked_sub(ends.last().ok_or(DAMAGED)?.offset).ok_or(DAMAGED)?;
        if after_chunks != footer_bytes {
            let index_bytes = after_chunks.checked_sub(footer_bytes + CHECKSUM_BYTES).ok_or(DAMAGED)?;
            let rest = tail.last(after_chunks)?;
            let (index, checksum) = rest.split_at(index_bytes as usize);
            tail.check(index, checksum)?;
            let mut reader = ParquetMetaDataReader::new_with_metadata(metadata)
                .with_offset_index_policy(PageIndexPolicy::Required);
            reader.read_page_indexes_sized(&rest, size)?;
            metadata = reader.finish()?;
        }
        if !has_sound_offsets(&metadata) {
            return Err(DAMAGED);
        }
        Ok(Self {
            name,
            ends,
            metadata: ArrowReaderMetadata::try_new(Arc::new(metadata), ArrowReaderOptions::new())?,
        })
    }

    /// About how much memory it takes.
    pub fn memory_bytes(&self) -> u64 {
        (self.metadata.metadata().memory_size() + size_of_val(&self.ends[..])) as u64
    }

    pub fn extent(&self, source: &dyn FileSource, number: usize) -> Result<Extent> {
        Extent::new(&self.decode(source, number, &self.positions(|_| true), None)?)
    }

    /// Reads the rows at these positions of an extent, or those of them that it has.
    pub fn slice(&self, source: &dyn FileSource, number: usize, rows: Range<usize>) -> Result<Extent> {
        Extent::new(&self.decode(source, number, &self.positions(|_| true), Some(rows))?)
    }

    /// Reads the ids of an extent's rows.
    pub fn ids(&self, source: &dyn FileSource, number: usize) -> Result<Extent> {
        Extent::new(&self.decode(source, number, &self.positions(|column| column == extent::IDS), None)?)
    }

    /// Encodes an extent or a slice of it for a node's cache, with the columns whose numbers are wanted.
    pub fn cached_extent(
        &self,
        source: &dyn FileSource,
        number: usize,
        is_wanted: impl Fn(i16) -> bool,
        rows: Option<Range<usize>>,
    ) -> Result<Bytes> {
        Extent::encode(&self.decode(source, number, &self.positions(is_wanted), rows)?)
    }

    /// Encodes a column's bounds in each extent for a node's cache.
    pub fn cached_bounds(&self, column: i16) -> Result<Bytes> {
        let extents = self.metadata.metadata().row_groups();
        Extent::encode(&self.position(column).map_or(Ok(no_columns()), |at| bounds::of_column(extents, at))?)
    }

    pub(crate) fn verify_extents(&self, source: &dyn FileSource) -> Result<()> {
        let mut start = 0;
        for last in self.ends.chunks(CHUNKS_PER_READ).filter_map(<[_]>::last) {
            Window::read(source, self.name, &self.ends, Some(start..last.offset))?;
            start = last.offset;
        }
        Ok(())
    }

    pub fn has_column(&self, number: i16) -> bool {
        self.position(number).is_some()
    }

    fn numbers(&self) -> impl Iterator<Item = Option<i16>> {
        self.metadata.schema().fields().iter().map(|field| extent::number_of(field.name()))
    }

    fn positions(&self, is_wanted: impl Fn(i16) -> bool) -> Vec<usize> {
        self.numbers()
            .enumerate()
            .filter(|(_, number)| number.is_some_and(&is_wanted))
            .map(|(at, _)| at)
            .collect()
    }

    pub(super) fn position(&self, column: i16) -> Option<usize> {
        self.numbers().position(|number| number == Some(column))
    }

    /// Decodes the columns at these rising positions.
    pub(super) fn decode(
        &self,
        source: &dyn FileSource,
        number: usize,
        columns: &[usize],
        rows: Option<Range<usize>>,
    ) -> Result<RecordBatch> {
        if columns.is_empty() {
            return Ok(no_columns());
        }
        let metadata = self.metadata.metadata();
        let group = metadata.row_groups().get(number).ok_or(DAMAGED)?;
        let count = usize::try_from(group.num_rows()).map_err(|_| DAMAGED)?;
        let rows = rows.map_or(0..count, |rows| rows.start..rows.end.min(count));
        let mut ranges = Vec::new();
        for &at in columns {
            let (start, length) = group.columns().get(at).ok_or(DAMAGED)?.byte_range();
            match pages(metadata, number, at) {
                None => ranges.push(start..start + length),
                Some(pages) => {
                    let before = |row: usize| pages.partition_point(|page| page.first_row_index < row as i64);
                    let wanted = pages.get(before(rows.start + 1) - 1..before(rows.end)).unwrap_or_default();
                    // The dictionary comes before the first page.
                    ranges.push(start..pages[0].offset as u64);
                    ranges.extend(wanted.iter().map(|page| {
                        page.offset as u64..page.offset as u64 + page.compressed_page_size as u64
                    }));
                }
            }
        }
        let window = Window::read(source, self.name, &self.ends, ranges)?;
        let mut reader = ParquetRecordBatchReaderBuilder::new_with_metadata(window, self.metadata.clone())
            .with_row_groups(vec![number])
            .with_projection(ProjectionMask::leaves(self.metadata.parquet_schema(), columns.iter().copied()))
            .with_batch_size(rows.len().max(1));
        if rows.len() < count {
            let selection = RowSelection::from_consecutive_ranges(Some(rows).into_iter(), count);
            reader =
                reader.with_row_selection(selection).with_row_selection_policy(RowSelectionPolicy::Selectors);
        }
        Ok(reader.build()?.next().ok_or(DAMAGED)??)
    }
}

fn pages(metadata: &ParquetMetaData, extent: usize, column: usize) -> Option<&[PageLocation]> {
    Some(metadata.page_index()?.offset_index(extent, column)?.page_locations())
}

/// The library panics on offsets that are not.
fn has_sound_offsets(metadata: &ParquetMetaData) -> bool {
    metadata.row_groups().iter().enumerate().all(|(number, extent)| {
        extent.columns().iter().enumerate().all(|(at, column)| {
            let start = column.dictionary_page_offset().unwrap_or(column.data_page_offset());
            let are_sound = |pages: &[PageLocation]| {
                pages.first().is_some_and(|first| first.first_row_index == 0)
                    && pages.is_sorted_by(|a, b| a.first_row_index < b.first_row_index)
                    && pages.iter().all(|page| {
                        page.offset >= start
                            && page.compressed_page_size > 0
                            && page.first_row_index < extent.num_rows()
                    })
            };
            start.min(column.compressed_size()) >= 0 && pages(metadata, number, at).is_none_or(are_sound)
        })
    })
}

/// Stands for columns that were added after the segment was written.
fn no_columns() -> RecordBatch {
    RecordBatch::new_empty(Arc::new(Schema::empty()))
}

//! Reads a segment's footer and extents, and checks them.

use std::{ops::Range, sync::Arc};

use arrow_array::RecordBatch;
use arrow_schema::Schema;
use bytes::{Buf, Bytes, buf::Reader};
use parquet::{
    arrow::{
        ProjectionMask,
        arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder},
    },
    errors::ParquetError,
    file::{
        metadata::ParquetMetaDataReader,
        reader::{ChunkReader, Length},
    },
};
use tailrace_model::{Column, FileId, RowId, TableSchema, key::KeyLayout, row};

use super::{
    FORMAT, FORMAT_KEY, bounds,
    checksums::{self, CHECKSUM_BYTES, CHUNKS_KEY, ChunkEnd},
};
use crate::{
    Directory, Extent, FileKind, FileName, FileSource, IndexFile, Result, Segment, StoreError, Value, Vector,
    envelope, extent, index_file::IndexFileBuilder,
};

const WHAT: &str = "a segment";
const DAMAGED: StoreError = StoreError::Damaged(WHAT);
/// Most footers are shorter, and so take one read.
const TAIL_BYTES: u64 = 32 << 10;

/// A segment's table of contents, with which an extent, or one of its columns, takes one read.
pub struct Footer {
    name: FileName,
    metadata: ArrowReaderMetadata,
    /// By extent, and then by column.
    ends: Vec<ChunkEnd>,
}

impl Footer {
    pub fn read(source: &(impl FileSource + ?Sized), file: FileId) -> Result<Self> {
        let name = FileKind::Segment.named(file);
        let metadata = ParquetMetaDataReader::decode_metadata(&checked_metadata(source, name)?)?;
        let value = |key| {
            let mut pairs = metadata.file_metadata().key_value_metadata()?.iter();
            pairs.find(|pair| pair.key == key)?.value.as_deref()
        };
        match value(FORMAT_KEY).and_then(|format| format.parse().ok()) {
            Some(..=FORMAT) => {}
            Some(found) => return Err(StoreError::NewerFormat { what: WHAT, found }),
            None => return Err(DAMAGED),
        }
        // The library panics on these.
        let mut chunks = metadata.row_groups().iter().flat_map(|extent| extent.columns());
        if chunks.any(|it| {
            it.dictionary_page_offset().unwrap_or(it.data_page_offset()).min(it.compressed_size()) < 0
        }) {
            return Err(DAMAGED);
        }
        Ok(Self {
            name,
            ends: value(CHUNKS_KEY).and_then(checksums::parse).ok_or(DAMAGED)?,
            metadata: ArrowReaderMetadata::try_new(Arc::new(metadata), ArrowReaderOptions::new())?,
        })
    }

    pub fn extent(&self, source: &(impl FileSource + ?Sized), number: usize) -> Result<Extent> {
        Extent::new(&self.decode(source, number, 0..self.width())?)
    }

    /// Encodes an extent for a node's cache: whole, or only the column with this number.
    pub fn cached_extent(
        &self,
        source: &dyn FileSource,
        number: usize,
        column: Option<i16>,
    ) -> Result<Bytes> {
        Extent::encode(&match column.map(|column| self.position(column)) {
            None => self.decode(source, number, 0..self.width())?,
            Some(Some(at)) => self.decode(source, number, at..at + 1)?,
            Some(None) => no_columns(),
        })
    }

    /// Encodes a column's bounds in each extent for a node's cache.
    pub fn cached_bounds(&self, column: i16) -> Result<Bytes> {
        let extents = self.metadata.metadata().row_groups();
        Extent::encode(&self.position(column).map_or(Ok(no_columns()), |at| bounds::of_column(extents, at))?)
    }

    pub(crate) fn verify_extents(&self, source: &(impl FileSource + ?Sized)) -> Result<()> {
        let mut extents = 0..self.metadata.metadata().num_row_groups();
        extents.try_for_each(|number| self.checked_window(source, number, 0..self.width()).map(drop))
    }

    pub fn has_column(&self, number: i16) -> bool {
        self.position(number).is_some()
    }

    fn width(&self) -> usize {
        self.metadata.schema().fields().len()
    }

    fn position(&self, column: i16) -> Option<usize> {
        self.metadata
            .schema()
            .fields()
            .iter()
            .position(|field| extent::number_of(field.name()) == Some(column))
    }

    fn decode(
        &self,
        source: &(impl FileSource + ?Sized),
        number: usize,
        columns: Range<usize>,
    ) -> Result<RecordBatch> {
        let group = self.metadata.metadata().row_groups().get(number).ok_or(DAMAGED)?;
        let window = self.checked_window(source, number, columns.clone())?;
        let mut batches = ParquetRecordBatchReaderBuilder::new_with_metadata(window, self.metadata.clone())
            .with_row_groups(vec![number])
            .with_projection(ProjectionMask::leaves(self.metadata.parquet_schema(), columns))
            .with_batch_size(usize::try_from(group.num_rows()).map_err(|_| DAMAGED)?)
            .build()?;
        Ok(batches.next().ok_or(DAMAGED)??)
    }

    fn checked_window(
        &self,
        source: &(impl FileSource + ?Sized),
        number: usize,
        columns: Range<usize>,
    ) -> Result<Window> {
        let first = number * self.width() + columns.start;
        let chunks = self.ends.get(first..first + columns.len()).ok_or(DAMAGED)?;
        let start = self.ends[..first].last().map_or(0, |before| before.offset);
        let length = chunks.last().and_then(|last| last.offset.checked_sub(start)).ok_or(DAMAGED)?;
        let (data, mut from) = (source.read(self.name, start, length)?, 0);
        for ChunkEnd { offset, checksum } in chunks {
            let chunk = data.get(from..offset.wrapping_sub(start) as usize);
            from += chunk
                .filter(|chunk| envelope::checksum(self.name.id, chunk) == *checksum)
                .ok_or(DAMAGED)?
                .len();
        }
        Ok(Window { start, data })
    }
}

/// Stands for a column that was added after the segment was written.
fn no_columns() -> RecordBatch {
    RecordBatch::new_empty(Arc::new(Schema::empty()))
}

/// Reads and checks the metadata. A Parquet file ends in its metadata, that part's length, and a magic word.
fn checked_metadata(source: &(impl FileSource + ?Sized), name: FileName) -> Result<Bytes> {
    let size = source.size(name)?;
    let last = |bytes: u64| -> Result<Bytes> {
        Ok(source.read(name, size.checked_sub(bytes).ok_or(DAMAGED)?, bytes)?)
    };
    let tail = last(TAIL_BYTES.min(size))?;
    let Some(&[ref length @ .., b'P', b'A', b'R', b'1']) = tail.last_chunk::<8>() else {
        return Err(DAMAGED);
    };
    let length = u32::from_le_bytes(*length);
    let wanted = CHECKSUM_BYTES + u64::from(length) + 8;
    let mut footer = match tail.len().checked_sub(wanted as usize) {
        Some(start) => tail.slice(start..),
        None => last(wanted)?,
    };
    if footer.try_get_u32_le() != Ok(envelope::checksum(name.id, &footer)) {
        return Err(DAMAGED);
    }
    Ok(footer.slice(..length as usize))
}

/// Visits all of a segment's rows, dead or not, with the schema's columns.
pub fn for_each_row(
    source: &impl FileSource,
    schema: &TableSchema,
    segment: &Segment,
    mut visit: impl FnMut(RowId, &[u8]) -> Result<()>,
) -> Result<()> {
    let (footer, mut row) = (Footer::read(source, segment.file)?, Vec::new());
    for number in 0..segment.extents.len() {
        let extent = footer.extent(source, number)?;
        for (at, &id) in extent.ids()?.iter().enumerate() {
            extent.write_row(at, schema, &mut row);
            visit(RowId(id), &row)?;
        }
    }
    Ok(())
}

/// Visits a segment's rows from `first` on, dead or not, with the values of these columns only.
pub fn for_each_value<E: From<StoreError>>(
    source: &impl FileSource,
    segment: &Segment,
    columns: &[&Column],
    first: RowId,
    mut visit: impl FnMut(RowId, &[Value<'_>]) -> std::result::Result<(), E>,
) -> std::result::Result<(), E> {
    let footer = Footer::read(source, segment.file)?;
    for number in segment.extent_of(first)..segment.extents.len() {
        let decode = |at: usize| Extent::new(&footer.decode(source, number, at..at + 1)?);
        let vectors = columns.iter().map(|column| match footer.position(column.number) {
            Some(at) => decode(at)?.column(column.number).cloned().ok_or(DAMAGED),
            None => Vector::missing(column).map(Arc::new),
        });
        let (vectors, mut values) = (vectors.collect::<Result<Vec<_>>>()?, Vec::new());
        let ids = decode(footer.position(extent::IDS).ok_or(DAMAGED)?)?;
        for (at, &id) in ids.ids()?.iter().enumerate().filter(|(_, id)| **id >= first.0) {
            values.clear();
            values.extend(vectors.iter().map(|vector| vector.value(at)));
            visit(RowId(id), &values)?;
        }
    }
    Ok(())
}

/// Builds a new index file for a segment that is already written.
pub fn build_index_file(
    directory: &Directory,
    schema: &TableSchema,
    segment: &Segment,
    layout: &KeyLayout,
) -> Result<IndexFile> {
    let mut builder = IndexFileBuilder::new(layout.clone());
    for_each_row(directory, schema, segment, |id, row| {
        builder.push(schema, id, &row::decode(row)?);
        Ok(())
    })?;
    builder.finish(directory)
}

/// The part of a file that holds the chunks to be decoded.
struct Window {
    start: u64,
    data: Bytes,
}

impl Length for Window {
    fn len(&self) -> u64 {
        self.start + self.data.len() as u64
    }
}

impl Window {
    fn offset(&self, start: u64) -> parquet::errors::Result<u64> {
        start
            .checked_sub(self.start)
            .ok_or_else(|| ParquetError::General("a page lies outside its extent".into()))
    }
}

impl ChunkReader for Window {
    type T = Reader<Bytes>;

    fn get_read(&self, start: u64) -> parquet::errors::Result<Self::T> {
        self.data.get_read(self.offset(start)?)
    }

    fn get_bytes(&self, start: u64, length: usize) -> parquet::errors::Result<Bytes> {
        self.data.get_bytes(self.offset(start)?, length)
    }
}

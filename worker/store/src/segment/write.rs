//! Writes rows into segments.

use std::{mem, sync::Arc};

use arrow_array::{ArrayRef, BinaryArray, RecordBatch, UInt64Array, cast::AsArray};
use arrow_schema::DataType;
use foldhash::HashSet;
use parquet::{
    arrow::{ArrowWriter, arrow_writer::ArrowWriterOptions},
    basic::{Compression, Encoding},
    file::{
        metadata::KeyValue,
        properties::{EnabledStatistics, WriterProperties},
    },
    schema::types::ColumnPath,
};
use tailrace_model::{
    FileId, RowId, TableSchema,
    row::{self, Cell, MalformedRow},
};

use super::{
    FORMAT, FORMAT_KEY, Segment,
    checksums::{self, CHUNKS_KEY, Checksummed, ChunkEnd},
};
use crate::{
    Directory, FileKind, Result, Sizes,
    column_builder::ColumnBuilder,
    extent,
    failpoint::{self, Step},
};

/// A segment ends at this, unless it reaches its number of rows first.
const MAX_ROW_BYTES: u64 = 256 << 20;
/// A segment's `fill` at that point.
pub const FULL: u64 = Sizes::MAX_SEGMENT_ROWS;
/// A lookup reads one page of each column. Smaller ones would compress worse, and slow scans and copies.
const AVERAGE_PAGE_BYTES: usize = 32 << 10;
const MAX_PAGE_ROWS: usize = 4096;
/// It also reads the column's dictionary.
const MAX_DICTIONARY_BYTES: usize = 128 << 10;
/// An extent of narrow rows ends early, as its decoded form also has an id and offsets for each: at this many
/// rows, or at one for each `NARROW_ROW_BYTES` of the extent size if that is more.
const EXTENT_ROWS: usize = 1 << 15;
const NARROW_ROW_BYTES: usize = 128;

/// Writes rows, in rising order of id, into as many segments as they need.
/// Dropping it unfinished deletes what it wrote.
pub struct SegmentWriter {
    directory: Directory,
    schema: Arc<TableSchema>,
    ids: Vec<u64>,
    columns: Vec<ColumnBuilder>,
    extent_bytes: usize,
    /// The number of rows in the segment being written.
    rows: u64,
    last_row: RowId,
    open: Option<OpenFile>,
    written: Vec<Arc<Segment>>,
}

struct OpenFile {
    id: FileId,
    parquet: ArrowWriter<Checksummed>,
    extents: Vec<RowId>,
    ends: Vec<ChunkEnd>,
    row_bytes: u64,
    slice_rows: u32,
}

impl SegmentWriter {
    pub fn new(directory: Directory, schema: Arc<TableSchema>) -> Self {
        let columns = schema.columns.iter().map(|column| ColumnBuilder::new(column.encoding)).collect();
        Self {
            directory,
            schema,
            ids: Vec::new(),
            columns,
            extent_bytes: 0,
            rows: 0,
            last_row: RowId(0),
            open: None,
            written: Vec::new(),
        }
    }

    /// Whether the next row begins a segment.
    pub fn is_between_segments(&self) -> bool {
        self.rows == 0
    }

    pub fn push(&mut self, id: RowId, row: &[u8]) -> Result<()> {
        self.push_cells(id, &row::decode(row)?, row.len())
    }

    pub(crate) fn push_cells(&mut self, id: RowId, cells: &[Cell<'_>], row_bytes: usize) -> Result<()> {
        if cells.len() != self.columns.len() {
            return Err(MalformedRow.into());
        }
        for (column, &cell) in self.columns.iter_mut().zip(cells) {
            column.push(cell)?;
        }
        self.ids.push(id.0);
        (self.rows, self.last_row) = (self.rows + 1, id);
        self.extent_bytes += row_bytes;
        let Sizes { extent_bytes: extent_limit, segment_rows } = self.directory.sizes();
        if self.rows >= segment_rows || self.row_bytes() >= MAX_ROW_BYTES {
            self.end_segment()
        } else if self.extent_bytes >= extent_limit
            || self.ids.len() >= EXTENT_ROWS.max(extent_limit / NARROW_ROW_BYTES)
        {
            self.end_extent()
        } else {
            Ok(())
        }
    }

    /// Ends the last segment, and returns all. The files are durable once [`Directory::sync`] has been called.
    pub fn finish(mut self) -> Result<Vec<Arc<Segment>>> {
        self.end_segment()?;
        Ok(mem::take(&mut self.written))
    }

    fn row_bytes(&self) -> u64 {
        self.open.as_ref().map_or(0, |open| open.row_bytes) + self.extent_bytes as u64
    }

    fn end_extent(&mut self) -> Result<()> {
        let Some(&first) = self.ids.first() else { return Ok(()) };
        let ids: ArrayRef = Arc::new(UInt64Array::from(mem::take(&mut self.ids)));
        let columns = self.schema.columns.iter().zip(&mut self.columns);
        let columns = columns.map(|(column, values)| (extent::name_of(column), values.finish(), true));
        let batch = RecordBatch::try_from_iter_with_nullable(
            [(extent::IDS_NAME.into(), ids, false)].into_iter().chain(columns),
        )?;
        let open = match &mut self.open {
            Some(open) => open,
            none => none.insert(OpenFile::create(&self.directory, &batch, self.extent_bytes)?),
        };
        open.parquet.write(&batch)?;
        open.parquet.flush()?;
        open.parquet.sync()?;
        let chunks = open.parquet.flushed_row_groups().last().into_iter().flat_map(|group| group.columns());
        let cuts = Vec::from_iter(chunks.skip(1).map(|chunk| chunk.byte_range().0));
        open.ends.extend(open.parquet.inner_mut().take_chunks(&cuts));
        open.extents.push(RowId(first));
        open.row_bytes += mem::take(&mut self.extent_bytes) as u64;
        Ok(())
    }

    fn end_segment(&mut self) -> Result<()> {
        self.end_extent()?;
        let Some(open) = &mut self.open else { return Ok(()) };
        failpoint::around(Step::SegmentWrite, || open.finish(&self.directory))?;
        let by_rows = self.rows * FULL / self.directory.sizes().segment_rows;
        self.written.push(Arc::new(Segment {
            file: open.id,
            rows: mem::take(&mut self.rows),
            row_bytes: open.row_bytes,
            fill: by_rows.max(open.row_bytes / (MAX_ROW_BYTES / FULL)),
            extents: mem::take(&mut open.extents),
            last_row: self.last_row,
            slice_rows: open.slice_rows,
        }));
        self.open = None;
        Ok(())
    }
}

impl Drop for SegmentWriter {
    fn drop(&mut self) {
        let written = self.written.iter().map(|segment| segment.file);
        for id in written.chain(self.open.iter().map(|open| open.id)) {
            self.directory.discard(FileKind::Segment.named(id));
        }
    }
}

/// Whether a column's first values repeat enough for a dictionary.
fn has_repeats(values: &BinaryArray) -> bool {
    let sample = Vec::from_iter(values.iter().flatten().take(MAX_PAGE_ROWS));
    2 * HashSet::from_iter(&sample).len() <= sample.len()
}

impl OpenFile {
    /// Creates a file whose pages and encodings suit its first extent.
    fn create(directory: &Directory, first: &RecordBatch, row_bytes: usize) -> Result<Self> {
        let page_rows = AVERAGE_PAGE_BYTES * first.num_columns() * first.num_rows() / row_bytes.max(1);
        let page_rows = 1 << page_rows.clamp(1, MAX_PAGE_ROWS).ilog2();
        let has_slices = first.num_rows() > page_rows;
        let mut properties = WriterProperties::builder()
            .set_compression(Compression::ZSTD(Default::default()))
            .set_dictionary_enabled(false)
            .set_dictionary_page_size_limit(MAX_DICTIONARY_BYTES)
            .set_write_batch_size(page_rows)
            .set_data_page_row_count_limit(page_rows)
            .set_statistics_enabled(EnabledStatistics::Chunk)
            .set_offset_index_disabled(!has_slices)
            .set_key_value_metadata(Some(vec![KeyValue::new(FORMAT_KEY.into(), FORMAT.to_string())]));
        let schema = first.schema();
        for (field, values) in schema.fields().iter().zip(first.columns()) {
            let path = ColumnPath::from(field.name().as_str());
            properties = match field.data_type() {
                DataType::Binary => {
                    properties.set_column_dictionary_enabled(path, has_repeats(values.as_binary()))
                }
                kind if kind.is_integer() => {
                    properties.set_column_encoding(path, Encoding::DELTA_BINARY_PACKED)
                }
                _ => properties,
            };
        }
        let options =
            ArrowWriterOptions::new().with_properties(properties.build()).with_skip_arrow_metadata(true);
        let id = directory.new_id();
        let file = Checksummed::new(directory.create(FileKind::Segment.named(id))?, id);
        let parquet = ArrowWriter::try_new_with_options(file, schema, options)?;
        let slice_rows = if has_slices { page_rows as u32 } else { 0 };
        Ok(Self { id, parquet, extents: Vec::new(), ends: Vec::new(), row_bytes: 0, slice_rows })
    }

    fn finish(&mut self, directory: &Directory) -> Result<()> {
        self.parquet
            .append_key_value_metadata(KeyValue::new(CHUNKS_KEY.into(), checksums::print(&self.ends)));
        self.parquet.finish()?;
        let written = self.parquet.inner_mut();
        written.finish()?;
        Ok(directory.seal(FileKind::Segment.named(self.id), &written.file)?)
    }
}

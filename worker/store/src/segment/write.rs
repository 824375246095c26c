//! Writes rows into segments and their index files.

use std::{mem, os::unix::fs::FileExt, sync::Arc};

use arrow_array::{ArrayRef, RecordBatch, UInt64Array};
use arrow_schema::{DataType, Schema};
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
    key::KeyLayout,
    row::{self, MalformedRow},
};

use super::{
    FORMAT, FORMAT_KEY,
    checksums::{self, CHECKSUM_BYTES, CHUNKS_KEY, Checksummed, ChunkEnd},
};
use crate::{
    Directory, FileKind, IndexFile, Result, Segment,
    column_builder::ColumnBuilder,
    extent,
    failpoint::{self, Step},
    index_file::IndexFileBuilder,
};

/// A segment ends at whichever of these it reaches first.
pub const MAX_ROWS: u64 = 1 << 20;
pub const MAX_ROW_BYTES: u64 = 256 << 20;
/// A segment's `fill` at that point.
pub const FULL: u64 = MAX_ROWS;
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
    index_files: Vec<IndexFileBuilder>,
    /// The number of rows in the segment being written.
    rows: u64,
    last_row: RowId,
    key_memory: usize,
    open: Option<OpenFile>,
    written: Vec<Segment>,
}

struct OpenFile {
    id: FileId,
    parquet: ArrowWriter<Checksummed>,
    extents: Vec<RowId>,
    ends: Vec<ChunkEnd>,
    row_bytes: u64,
    index_files: Vec<IndexFile>,
}

impl SegmentWriter {
    pub fn new(directory: Directory, schema: Arc<TableSchema>) -> Self {
        let columns = schema.columns.iter().map(|column| ColumnBuilder::new(column.encoding)).collect();
        let index_files = KeyLayout::all(&schema).into_iter().map(IndexFileBuilder::new).collect();
        Self {
            directory,
            schema,
            ids: Vec::new(),
            columns,
            extent_bytes: 0,
            index_files,
            rows: 0,
            last_row: RowId(0),
            key_memory: 0,
            open: None,
            written: Vec::new(),
        }
    }

    /// Whether the next row begins a segment.
    pub fn is_between_segments(&self) -> bool {
        self.rows == 0
    }

    pub fn push(&mut self, id: RowId, row: &[u8]) -> Result<()> {
        let cells = row::decode(row)?;
        if cells.len() != self.columns.len() {
            return Err(MalformedRow.into());
        }
        for (column, &cell) in self.columns.iter_mut().zip(&cells) {
            column.push(cell)?;
        }
        self.ids.push(id.0);
        self.key_memory += self
            .index_files
            .iter_mut()
            .map(|index_file| index_file.push(&self.schema, id, &cells))
            .sum::<usize>();
        (self.rows, self.last_row) = (self.rows + 1, id);
        self.extent_bytes += row.len();
        let extent_limit = self.directory.extent_bytes();
        if self.fill() >= FULL {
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
    pub fn finish(mut self) -> Result<Vec<Segment>> {
        self.end_segment()?;
        Ok(mem::take(&mut self.written))
    }

    fn fill(&self) -> u64 {
        let row_bytes = self.open.as_ref().map_or(0, |open| open.row_bytes) + self.extent_bytes as u64;
        let key_memory = self.key_memory as u64;
        self.rows.max(row_bytes / (MAX_ROW_BYTES / FULL)).max(key_memory * FULL / self.directory.key_bytes())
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
            none => none.insert(OpenFile::create(&self.directory, batch.schema())?),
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
        let fill = self.fill();
        let Some(open) = &mut self.open else { return Ok(()) };
        failpoint::around(Step::SegmentWrite, || open.finish(&self.directory))?;
        for index_file in &mut self.index_files {
            open.index_files.push(index_file.finish(&self.directory)?);
        }
        self.written.push(Segment {
            file: open.id,
            rows: mem::take(&mut self.rows),
            row_bytes: open.row_bytes,
            fill,
            extents: mem::take(&mut open.extents),
            last_row: self.last_row,
            index_files: mem::take(&mut open.index_files),
        });
        (self.open, self.key_memory) = (None, 0);
        Ok(())
    }
}

impl Drop for SegmentWriter {
    fn drop(&mut self) {
        let open = self.open.iter();
        let open = open.flat_map(|open| {
            open.index_files.iter().map(IndexFile::file_name).chain([FileKind::Segment.named(open.id)])
        });
        for name in self.written.iter().flat_map(Segment::files).chain(open) {
            self.directory.discard(name);
        }
    }
}

impl OpenFile {
    fn create(directory: &Directory, schema: Arc<Schema>) -> Result<Self> {
        let mut properties = WriterProperties::builder()
            .set_compression(Compression::ZSTD(Default::default()))
            .set_dictionary_enabled(false)
            .set_statistics_enabled(EnabledStatistics::Chunk)
            .set_offset_index_disabled(true)
            .set_key_value_metadata(Some(vec![KeyValue::new(FORMAT_KEY.into(), FORMAT.to_string())]));
        for field in schema.fields() {
            let path = ColumnPath::from(field.name().as_str());
            properties = match field.data_type() {
                DataType::Binary => properties.set_column_dictionary_enabled(path, true),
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
        Ok(Self { id, parquet, extents: Vec::new(), ends: Vec::new(), row_bytes: 0, index_files: Vec::new() })
    }

    fn finish(&mut self, directory: &Directory) -> Result<()> {
        let checksum_at = self.parquet.bytes_written() as u64;
        self.parquet.write_all(&[0; CHECKSUM_BYTES as usize])?;
        self.parquet.sync()?;
        self.parquet.inner_mut().take_checksum();
        self.parquet
            .append_key_value_metadata(KeyValue::new(CHUNKS_KEY.into(), checksums::print(&self.ends)));
        self.parquet.finish()?;
        let written = self.parquet.inner_mut();
        let checksum = written.take_checksum();
        written.file.write_all_at(&checksum.to_le_bytes(), checksum_at)?;
        Ok(directory.seal(FileKind::Segment.named(self.id), &written.file)?)
    }
}

use std::sync::Arc;

use bytes::{Buf, Bytes, buf::Reader};
use parquet::{
    arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder},
    errors::ParquetError,
    file::{
        metadata::ParquetMetaDataReader,
        reader::{ChunkReader, Length},
    },
};
use tailrace_model::{FileId, RowId, TableSchema};

use super::{FORMAT, FORMAT_KEY};
use crate::{Extent, FileKind, FileName, FileSource, Result, Segment, StoreError};

const WHAT: &str = "a segment";
const DAMAGED: StoreError = StoreError::Damaged(WHAT);

/// A segment's table of contents, with which each extent takes one read.
pub struct Footer {
    name: FileName,
    metadata: ArrowReaderMetadata,
}

impl Footer {
    pub fn read(source: &impl FileSource, file: FileId) -> Result<Self> {
        let name = FileKind::Segment.named(file);
        // A Parquet file ends in its metadata, that part's length, and a magic word.
        let end = source.size(name)?.checked_sub(8).ok_or(DAMAGED)?;
        let length = u64::from(source.read(name, end, 4)?.get_u32_le());
        let metadata = source.read(name, end.checked_sub(length).ok_or(DAMAGED)?, length)?;
        let metadata = ParquetMetaDataReader::decode_metadata(&metadata)?;
        let mut pairs = metadata.file_metadata().key_value_metadata().into_iter().flatten();
        match pairs.find(|pair| pair.key == FORMAT_KEY).and_then(|pair| pair.value.as_ref()?.parse().ok()) {
            Some(..=FORMAT) => {}
            Some(found) => return Err(StoreError::NewerFormat { what: WHAT, found }),
            None => return Err(DAMAGED),
        }
        Ok(Self {
            name,
            metadata: ArrowReaderMetadata::try_new(Arc::new(metadata), ArrowReaderOptions::new())?,
        })
    }

    pub fn extent(&self, source: &impl FileSource, number: usize) -> Result<Extent> {
        let group = self.metadata.metadata().row_groups().get(number).ok_or(DAMAGED)?;
        let ranges = || group.columns().iter().map(|column| column.byte_range());
        let start = ranges().map(|(start, _)| start).min().ok_or(DAMAGED)?;
        let end = ranges().map(|(start, length)| start + length).max().ok_or(DAMAGED)?;
        let window = Window { start, data: source.read(self.name, start, end - start)? };
        let mut batches = ParquetRecordBatchReaderBuilder::new_with_metadata(window, self.metadata.clone())
            .with_row_groups(vec![number])
            .with_batch_size(usize::try_from(group.num_rows()).map_err(|_| DAMAGED)?)
            .build()?;
        Extent::new(batches.next().ok_or(DAMAGED)??)
    }
}

/// Visits all of a segment's rows, retired or not, with the schema's columns.
pub fn for_each_row(
    source: &impl FileSource,
    schema: &TableSchema,
    segment: &Segment,
    mut visit: impl FnMut(RowId, &[u8]) -> Result<()>,
) -> Result<()> {
    let (footer, mut row) = (Footer::read(source, segment.file)?, Vec::new());
    for number in 0..segment.extents.len() {
        let extent = footer.extent(source, number)?;
        for at in 0..extent.rows() {
            extent.write_row(at, schema, &mut row);
            visit(extent.id(at), &row)?;
        }
    }
    Ok(())
}

/// The part of a file that holds one extent.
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

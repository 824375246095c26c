//! Reads the bytes that a decoder will need, and checks them.

use std::ops::Range;

use bytes::{Bytes, buf::Reader};
use parquet::{
    errors::ParquetError,
    file::reader::{ChunkReader, Length},
};

use super::checksums::ChunkEnd;
use crate::{FileName, FileSource, Result, StoreError, envelope};

const DAMAGED: StoreError = StoreError::Damaged("a segment");
/// A gap of this many chunks is cheaper to read than another request.
const MAX_GAP_CHUNKS: usize = 2;

/// Some parts of a file, each with its offset, in order.
pub(super) struct Window(Vec<(u64, Bytes)>);

impl Window {
    /// Reads the chunks that hold these ranges, which rise.
    pub(super) fn read(
        source: &dyn FileSource,
        name: FileName,
        ends: &[ChunkEnd],
        ranges: impl IntoIterator<Item = Range<u64>>,
    ) -> Result<Self> {
        let mut spans = Vec::<Range<usize>>::new();
        for range in ranges.into_iter().filter(|range| !range.is_empty()) {
            let first = ends.partition_point(|end| end.offset <= range.start);
            let last = ends.partition_point(|end| end.offset < range.end);
            match spans.last_mut() {
                _ if last == ends.len() => return Err(DAMAGED),
                Some(span) if first <= span.end + MAX_GAP_CHUNKS => span.end = span.end.max(last + 1),
                _ => spans.push(first..last + 1),
            }
        }
        let start_of = |chunk: usize| chunk.checked_sub(1).map_or(0, |before| ends[before].offset);
        let ranges = Vec::from_iter(spans.iter().map(|span| start_of(span.start)..start_of(span.end)));
        let parts =
            Vec::from_iter(ranges.iter().map(|range| range.start).zip(source.read_ranges(name, &ranges)?));
        for (span, (start, data)) in spans.into_iter().zip(&parts) {
            for chunk in span {
                let bytes =
                    data.get((start_of(chunk) - start) as usize..(ends[chunk].offset - start) as usize);
                if bytes.is_none_or(|bytes| envelope::checksum(name.id, bytes) != ends[chunk].checksum) {
                    return Err(DAMAGED);
                }
            }
        }
        Ok(Self(parts))
    }

    /// Finds the part that has an offset, and the offset within it.
    fn part_with(&self, offset: u64) -> parquet::errors::Result<(&Bytes, u64)> {
        let before = &self.0[..self.0.partition_point(|(start, _)| *start <= offset)];
        let (start, data) =
            before.last().ok_or(ParquetError::General("a page lies outside its extent".into()))?;
        Ok((data, offset - start))
    }
}

impl Length for Window {
    fn len(&self) -> u64 {
        self.0.last().map_or(0, |(start, data)| start + data.len() as u64)
    }
}

impl ChunkReader for Window {
    type T = Reader<Bytes>;

    fn get_read(&self, start: u64) -> parquet::errors::Result<Self::T> {
        self.part_with(start).and_then(|(data, offset)| data.get_read(offset))
    }

    fn get_bytes(&self, start: u64, length: usize) -> parquet::errors::Result<Bytes> {
        self.part_with(start).and_then(|(data, offset)| data.get_bytes(offset, length))
    }
}

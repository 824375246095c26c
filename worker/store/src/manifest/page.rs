//! A page of a manifest: a file that lists consecutive segments.

use std::sync::Arc;

use bytes::{Buf, BufMut, Bytes};
use serde::{Deserialize, Serialize};
use tailrace_model::{FileId, RowId};

use crate::{Directory, Envelope, FileKind, FileName, FileSource, Result, Segment};

pub(crate) const ENVELOPE: Envelope = Envelope { what: "a page of a manifest", magic: b"TRMP", version: 1 };

/// What the manifest itself says of a page.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SegmentPage {
    pub file: FileId,
    pub segments: usize,
    pub last_row: RowId,
    pub rows: u64,
    pub row_bytes: u64,
}

impl SegmentPage {
    /// Writes a page of at least one segment.
    pub fn write(directory: &Directory, segments: &[Arc<Segment>]) -> Result<Self> {
        let page = Self {
            file: directory.new_id(),
            segments: segments.len(),
            last_row: segments.last().map(|last| last.last_row).unwrap_or_default(),
            rows: segments.iter().map(|segment| segment.rows).sum(),
            row_bytes: segments.iter().map(|segment| segment.row_bytes).sum(),
        };
        directory.write(page.file_name(), &encode(page.file, segments)?)?;
        Ok(page)
    }

    pub fn file_name(&self) -> FileName {
        FileKind::Page.named(self.file)
    }

    pub fn read(&self, source: &dyn FileSource) -> Result<Vec<Arc<Segment>>> {
        let file = source.read_all(self.file_name())?;
        ENVELOPE.verify(self.file, &file)?;
        Self::decode(&file)
    }

    /// Decodes a page whose checksum has been checked already.
    pub fn decode(file: &Bytes) -> Result<Vec<Arc<Segment>>> {
        let (mut body, mut segments) = (ENVELOPE.body(file)?, Vec::new());
        while !body.is_empty() {
            segments.push(Arc::new(next_segment(&mut body).ok_or(ENVELOPE.damaged())?));
        }
        Ok(segments)
    }
}

fn encode(id: FileId, segments: &[Arc<Segment>]) -> Result<Vec<u8>> {
    ENVELOPE.seal(id, |body| {
        for Segment { file, rows, row_bytes, fill, extents, last_row, slice_rows } in
            segments.iter().map(Arc::as_ref)
        {
            [file.0, *rows, *row_bytes, *fill, last_row.0].into_iter().for_each(|word| body.put_u64_le(word));
            [*slice_rows, extents.len() as u32].into_iter().for_each(|word| body.put_u32_le(word));
            extents.iter().for_each(|first| body.put_u64_le(first.0));
        }
        Ok(())
    })
}

fn next_segment(body: &mut Bytes) -> Option<Segment> {
    let [file, rows, row_bytes, fill, last_row] = [(); 5].map(|()| body.try_get_u64_le().ok());
    let (slice_rows, extents) = (body.try_get_u32_le().ok()?, body.try_get_u32_le().ok()?);
    let segment = Segment {
        file: FileId(file?),
        rows: rows?,
        row_bytes: row_bytes?,
        fill: fill?,
        extents: (0..extents).map(|_| body.try_get_u64_le().ok().map(RowId)).collect::<Option<_>>()?,
        last_row: RowId(last_row?),
        slice_rows,
    };
    (segment.extents.is_sorted() && *segment.extents.last()? <= segment.last_row).then_some(segment)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fuzz_a_page_is_read_as_written_and_no_bytes_crash_its_reader() {
        let segment = |number: u64| Segment {
            file: FileId(number),
            rows: 7,
            row_bytes: 300,
            fill: 9,
            extents: Vec::from_iter((0..number).map(|extent| RowId(100 * number + extent))),
            last_row: RowId(100 * number + 50),
            slice_rows: 64,
        };
        let segments = [1, 2, 3].map(segment).map(Arc::new);
        let file = encode(FileId(5), &segments).unwrap();
        assert_eq!(SegmentPage::decode(&file.clone().into()).unwrap(), segments);
        tailrace_testkit::fuzz::run(&[file], 50_000, |bytes, _| {
            let Ok(segments) = SegmentPage::decode(&bytes.into()) else { return false };
            assert!(segments.iter().all(|segment| segment.first_row() <= segment.last_row));
            true
        });
    }
}

use std::{fs, io, sync::Arc};

use bytes::Bytes;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use tailrace_model::{Column, Encoding, FileId, Generation, RowId, TableSchema, row};

use super::*;
use crate::{Directory, FileKind, FileName, FileSource, Result, Segment, StoreError};

const ROWS: u64 = 40;

/// Answers for any name with the same bytes.
struct InMemory(Bytes);

impl FileSource for InMemory {
    fn size(&self, _: FileName) -> io::Result<u64> {
        Ok(self.0.len() as u64)
    }

    fn read(&self, _: FileName, offset: u64, length: u64) -> io::Result<Bytes> {
        let range = self.0.get(offset as usize..(offset + length) as usize);
        range.map(|range| self.0.slice_ref(range)).ok_or(io::ErrorKind::UnexpectedEof.into())
    }
}

fn schema(columns: i16) -> Arc<TableSchema> {
    let column = |number| Column { number, encoding: Encoding::String, ..Column::default() };
    Arc::new(TableSchema { columns: (1..=columns).map(column).collect(), ..TableSchema::default() })
}

fn row_of(schema: &TableSchema, id: u64) -> Vec<u8> {
    row::encode(&vec![Some(format!("value {id}").as_bytes()); schema.columns.len()])
}

fn written(schema: &Arc<TableSchema>) -> (Segment, Vec<u8>) {
    let folder = tempfile::tempdir().unwrap();
    let directory = Directory::open(folder.path().into(), Generation(1), 200).unwrap();
    let mut writer = SegmentWriter::new(directory, schema.clone());
    (0..ROWS).for_each(|id| writer.push(RowId(id), &row_of(schema, id)).unwrap());
    let segment = writer.finish().unwrap().remove(0);
    let file = fs::read(folder.path().join(FileKind::Segment.named(segment.file).to_string())).unwrap();
    (segment, file)
}

fn rows_read(schema: &TableSchema, segment: &Segment, file: &[u8]) -> Result<u64> {
    let mut rows = 0;
    for_each_row(&InMemory(file.to_vec().into()), schema, segment, |id, row| {
        assert_eq!((id.0, row), (rows, &row_of(schema, rows)[..]));
        rows += 1;
        Ok(())
    })?;
    Ok(rows)
}

#[test]
fn a_segment_is_plain_parquet_whatever_its_footers_length() {
    for schema in [schema(1), schema(30)] {
        let (segment, file) = written(&schema);
        assert_eq!(rows_read(&schema, &segment, &file).unwrap(), ROWS);
        let batches = ParquetRecordBatchReaderBuilder::try_new(Bytes::from(file)).unwrap().build().unwrap();
        assert_eq!(batches.map(|batch| batch.unwrap().num_rows() as u64).sum::<u64>(), ROWS);
    }
}

#[test]
fn any_flipped_byte_any_cut_and_any_other_name_is_damage() {
    let schema = schema(1);
    let (segment, whole) = written(&schema);
    assert!(segment.extents.len() > 1);
    let is_damaged = |segment: &Segment, file: &[u8]| {
        let checked = FileKind::Segment.named(segment.file).verify(&InMemory(file.to_vec().into()));
        let read = rows_read(&schema, segment, file).map(drop);
        [checked, read].iter().all(|outcome| matches!(outcome, Err(StoreError::Damaged(_))))
    };
    for at in 0..whole.len() {
        let mut flipped = whole.clone();
        flipped[at] ^= 1 << (at % 8);
        assert!(is_damaged(&segment, &flipped), "flipped at {at}");
        assert!(is_damaged(&segment, &whole[..at]), "cut at {at}");
    }
    assert!(is_damaged(&Segment { file: FileId(segment.file.0 + 1), ..segment.clone() }, &whole));
    assert!(!is_damaged(&segment, &whole));
}

/// The footer gets a right checksum, so that its damage reaches the code that finds the extents.
#[test]
fn fuzz_no_bytes_crash_the_reader_of_a_segment() {
    let schema = schema(2);
    let (segment, whole) = written(&schema);
    tailrace_testkit::fuzz::run(&[whole], 5_000, |mut file, _| {
        let length =
            file.last_chunk::<8>().map_or(0, |end| u32::from_le_bytes([end[0], end[1], end[2], end[3]]));
        if let Some(start) = file.len().checked_sub(length as usize + 12) {
            let checksum = crate::envelope::checksum(segment.file, &file[start + 4..]);
            file[start..][..4].copy_from_slice(&checksum.to_le_bytes());
        }
        let file = InMemory(file.into());
        let _ = for_each_row(&file, &schema, &segment, |_, row| Ok(row::decode(row).map(drop)?));
        let Ok(footer) = Footer::read(&file, segment.file) else { return false };
        let _ = (footer.cached_bounds(1), footer.cached_extent(&file, 1, Some(2)));
        true
    });
}

#[test]
fn trouble_with_the_disk_is_no_damage_even_through_parquet() {
    let full = || io::Error::from(io::ErrorKind::StorageFull);
    let error = StoreError::from(parquet::errors::ParquetError::from(full()));
    assert!(!error.is_damage() && !StoreError::from(full()).is_damage());
    assert_eq!(io::Error::from(error).kind(), io::ErrorKind::StorageFull);
}

use std::{cell::Cell, fs, io, sync::Arc};

use bytes::Bytes;
use parquet::{
    arrow::arrow_reader::{ArrowReaderOptions, ParquetRecordBatchReaderBuilder},
    file::metadata::PageIndexPolicy,
};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use tailrace_model::{Column, Encoding, Generation, TableSchema, row};

use super::*;
use crate::{Directory, FileSource, Result, Sizes, StoreError};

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
    written_from(schema, 200, (0..ROWS).map(|id| row_of(schema, id)))
}

fn written_from(
    schema: &Arc<TableSchema>,
    extent_bytes: usize,
    rows: impl Iterator<Item = Vec<u8>>,
) -> (Segment, Vec<u8>) {
    let folder = tempfile::tempdir().unwrap();
    let directory = Directory::open(folder.path().into(), Generation(1), Sizes::new(extent_bytes)).unwrap();
    let mut writer = SegmentWriter::new(directory, schema.clone());
    (0..).zip(rows).for_each(|(id, row)| writer.push(RowId(id), &row).unwrap());
    let segment = Segment::clone(&writer.finish().unwrap()[0]);
    let file = fs::read(folder.path().join(segment.file_name().to_string())).unwrap();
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

/// Its values are long and compress well, so that a small file has several pages.
fn with_an_offset_index(schema: &Arc<TableSchema>) -> (Segment, Vec<u8>) {
    let row = |id: u8| row::encode(&vec![Some(&vec![id; 20_000][..]); schema.columns.len()]);
    let written = written_from(schema, 1 << 20, (0..6).map(row));
    assert_eq!(written.0.slice_rows, 2);
    written
}

#[test]
fn any_flipped_byte_beside_an_offset_index_is_damage() {
    let (segment, whole) = with_an_offset_index(&schema(1));
    let verify = |file: Vec<u8>| segment.file_name().verify(&InMemory(file.into()));
    for at in 0..whole.len() {
        let mut flipped = whole.clone();
        flipped[at] ^= 1 << (at % 8);
        assert!(matches!(verify(flipped), Err(StoreError::Damaged(_))), "flipped at {at}");
    }
    verify(whole.clone()).unwrap();
    let options = ArrowReaderOptions::new().with_offset_index_policy(PageIndexPolicy::Required);
    let reader = ParquetRecordBatchReaderBuilder::try_new_with_options(Bytes::from(whole), options).unwrap();
    assert_eq!(reader.build().unwrap().map(|batch| batch.unwrap().num_rows()).sum::<usize>(), 6);
}

/// Counts the bytes that are read.
struct Counted(InMemory, Cell<u64>);

impl FileSource for Counted {
    fn size(&self, name: FileName) -> io::Result<u64> {
        self.0.size(name)
    }

    fn read(&self, name: FileName, offset: u64, length: u64) -> io::Result<Bytes> {
        self.1.update(|bytes| bytes + length);
        self.0.read(name, offset, length)
    }
}

/// The first column is unique, the second has a dictionary, the third outgrows its own, and the fourth has NULLs.
#[test]
fn a_slice_has_its_rows_and_takes_a_small_part_of_its_extent() {
    let schema = schema(4);
    let noise = |seed: u64| StdRng::seed_from_u64(seed).random::<[u8; 30]>();
    let row_at = |id: u64| {
        let values = [noise(id), noise(id % 5), noise(if id < 5000 { id % 9 } else { id }), noise(id + 1)];
        let mut cells = values.each_ref().map(|value| Some(&value[..]));
        cells[3] = cells[3].filter(|_| !id.is_multiple_of(3));
        row::encode(&cells)
    };
    let (segment, file) = written_from(&schema, 4 << 20, (0..40_000).map(row_at));
    let (file_bytes, file) = (file.len() as u64, Counted(InMemory(file.into()), Cell::new(0)));
    let (footer, rows, mut found) =
        (Footer::read(&file, segment.file).unwrap(), segment.slice_rows as usize, Vec::new());
    assert!(segment.extents.len() > 1 && rows > 0);
    for number in 0..segment.extents.len() {
        let ids = Vec::from_iter(segment.ids_of_extent(number));
        for (at, ids) in ids.chunks(rows).enumerate() {
            file.1.set(0);
            let slice = footer.slice(&file, number, at * rows..(at + 1) * rows).unwrap();
            assert!(file.1.get() < file_bytes / 4, "{} of {file_bytes}", file.1.get());
            assert_eq!(slice.ids().unwrap(), ids);
            for at in [0, ids.len() / 2, ids.len() - 1] {
                slice.write_row(at, &schema, &mut found);
                assert_eq!(found, row_at(ids[at]));
            }
        }
    }
}

/// The footer gets a right checksum, so that its damage reaches the code that finds the extents.
#[test]
fn fuzz_no_bytes_crash_the_reader_of_a_segment() {
    let schema = schema(2);
    for (segment, whole) in [written(&schema), with_an_offset_index(&schema)] {
        fuzz_reader(&schema, &segment, whole);
    }
}

fn fuzz_reader(schema: &TableSchema, segment: &Segment, whole: Vec<u8>) {
    tailrace_testkit::fuzz::run(&[whole], 5_000, |mut file, _| {
        let length =
            file.last_chunk::<8>().map_or(0, |end| u32::from_le_bytes([end[0], end[1], end[2], end[3]]));
        if let Some(start) = file.len().checked_sub(length as usize + 12) {
            let checksum = crate::envelope::checksum(segment.file, &file[start + 4..]);
            file[start..][..4].copy_from_slice(&checksum.to_le_bytes());
        }
        let file = InMemory(file.into());
        let _ = for_each_row(&file, schema, segment, |_, row| Ok(row::decode(row).map(drop)?));
        let Ok(footer) = Footer::read(&file, segment.file) else { return false };
        let _ = (footer.cached_bounds(1), footer.cached_extent(&file, 1, |column| column == 2, None));
        let _ = footer.slice(&file, 0, 2..3);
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

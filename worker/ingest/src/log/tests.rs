use super::*;

const RECORD_BYTES: usize = RECORD_HEADER_BYTES + 9;

/// The log, and whether it was damaged.
fn recover(folder: &Path, replay_from: Position, lsn: u64) -> (Appender, bool) {
    let (log, damage) = Appender::recover(folder, replay_from, Lsn(lsn), None).unwrap();
    (log, damage.is_some())
}

fn progress(log: &Appender, from: Position) -> Vec<u64> {
    let (mut cursor, mut seen) = (log.cursor(from), Vec::new());
    while let Some(Record::Progress(lsn)) = cursor.next().unwrap() {
        seen.push(lsn.0);
    }
    seen
}

fn append(log: &mut Appender, lsns: impl IntoIterator<Item = u64>) {
    lsns.into_iter().for_each(|lsn| log.append(Record::Progress(Lsn(lsn))));
    log.write().unwrap();
}

#[test]
fn a_tail_torn_at_any_byte_is_cut_at_the_last_whole_record() {
    for kept in 0..=FILE_HEADER_BYTES + 3 * RECORD_BYTES {
        let folder = tempfile::tempdir().unwrap();
        append(&mut recover(folder.path(), Position::default(), 0).0, 1..=3);
        let path = file_path(folder.path(), 1);
        let whole = fs::read(&path).unwrap();
        // What a crash leaves after the last synced byte may be anything.
        fs::write(&path, [&whole[..kept], &[0xAA; 20][..kept % 20]].concat()).unwrap();

        let (mut log, _) = recover(folder.path(), Position::default(), 0);
        let survivors = (kept.saturating_sub(FILE_HEADER_BYTES) / RECORD_BYTES) as u64;
        assert_eq!(log.lsn(), Lsn(survivors), "{kept} bytes kept");
        append(&mut log, [9]);
        assert_eq!(progress(&log, Position::default()), (1..=survivors).chain([9]).collect::<Vec<_>>());
    }
}

#[test]
fn nothing_is_read_past_records_that_went_missing_between_files() {
    for loses_the_file in [true, false] {
        let folder = tempfile::tempdir().unwrap();
        for lsns in [1..=2, 3..=4, 5..=6] {
            let (mut log, was_damaged) = recover(folder.path(), Position::default(), 0);
            assert!(!was_damaged);
            append(&mut log, lsns);
        }
        let middle = file_path(folder.path(), 2);
        if loses_the_file {
            fs::remove_file(middle).unwrap();
        } else {
            fs::write(&middle, &fs::read(&middle).unwrap()[..FILE_HEADER_BYTES + RECORD_BYTES]).unwrap();
        }
        let (log, was_damaged) = recover(folder.path(), Position::default(), 0);
        assert!(was_damaged);
        assert_eq!(
            progress(&log, Position::default()),
            if loses_the_file { &[1, 2][..] } else { &[1, 2, 3] }
        );
    }
}

#[test]
fn fuzz_a_damaged_log_gives_its_first_records_and_no_others() {
    let records =
        [Record::Connected(PgXid(7)), Record::Message(&[b'E'; 90]), Record::Progress(Lsn(9))].repeat(3);
    let (mut whole, folder) = (Position::default().header(), tempfile::tempdir().unwrap());
    records.iter().for_each(|record| record.encode(&mut whole));
    tailrace_testkit::fuzz::run(&[whole], 5_000, |file, _| {
        fs::write(file_path(folder.path(), 0), &file).unwrap();
        let end = parking_lot::Mutex::new(Position { file: 0, offset: file.len() as u64 });
        let mut cursor =
            Cursor::new(folder.path().into(), Position::default(), end.into(), Default::default());
        let mut read = 0;
        while let Ok(Some(record)) = cursor.next() {
            // Damage can repeat or drop whole records, as no disk does.
            assert!(records.contains(&record));
            read += 1;
        }
        read > 0
    });
}

#[test]
fn a_checkpoint_may_be_ahead_of_what_survived() {
    let folder = tempfile::tempdir().unwrap();
    append(&mut recover(folder.path(), Position::default(), 0).0, [1]);
    for from in [Position { file: 1, offset: 5000 }, Position { file: 7, offset: 100 }] {
        let (mut log, _) = recover(folder.path(), from, 50);
        assert_eq!(log.lsn(), Lsn(50));
        append(&mut log, [60]);
        assert_eq!(progress(&recover(folder.path(), from, 50).0, from), [60]);
    }
    remove(folder.path(), Position { file: 7, offset: 100 }).unwrap();
    assert_eq!(file_numbers(folder.path()).unwrap().into_iter().min(), Some(8));
}

#[test]
fn the_log_is_backed_up_until_a_cursor_has_got_near_its_end() {
    let folder = tempfile::tempdir().unwrap();
    (1..=6).for_each(|lsn| append(&mut recover(folder.path(), Position::default(), 0).0, [lsn]));
    let (log, _) = recover(folder.path(), Position::default(), 0);
    let mut cursor = log.cursor(Position::default());
    let backed_up = std::iter::from_fn(|| cursor.next().unwrap().map(|_| log.is_backed_up()));
    assert_eq!(Vec::from_iter(backed_up), [true, true, false, false, false, false]);
}

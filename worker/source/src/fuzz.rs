//! Feeds damaged messages to all that reads the stream.

use crate::{
    CommitMarks, DdlMessage, Subtransactions,
    pgoutput::{self, Message},
};

const XID: &[u8] = &[0, 0, 3, 7];
const TABLE: &[u8] = &[0, 0, 64, 1];
const POSITION: &[u8] = &[0, 0, 0, 0, 1, 2, 3, 4];
const TUPLE: &[u8] = b"\0\x04nut\0\0\0\x02hib\0\0\0\x04\0\0\0\x07";

fn samples() -> Vec<Vec<u8>> {
    let ddl_message =
        format!(r#"{{"v":1,"signature":"{}","notice":{{"subtransaction":9}}}}"#, "0".repeat(64));
    let length = (ddl_message.len() as u32).to_be_bytes();
    let changes: [&[&[u8]]; 8] = [
        &[b"R", TABLE, b"public\0t\0d\0\x01\x01id\0\0\0\0\x17\xff\xff\xff\xff"],
        &[b"Y", TABLE, b"public\0mood\0"],
        &[b"I", TABLE, b"N", TUPLE],
        &[b"U", TABLE, b"O", TUPLE, b"N", TUPLE],
        &[b"U", TABLE, b"N", TUPLE],
        &[b"D", TABLE, b"K", TUPLE],
        &[b"T", b"\0\0\0\x02\0", TABLE, TABLE],
        &[b"M", b"\x01", POSITION, b"tailrace\0", &length, ddl_message.as_bytes()],
    ];
    let frames: [&[&[u8]]; 7] = [
        &[b"B", POSITION, POSITION, XID],
        &[b"C\0", POSITION, POSITION, POSITION],
        &[b"S", XID, b"\x01"],
        &[b"E"],
        &[b"A", XID, TABLE],
        &[b"c", XID, b"\0", POSITION, POSITION, POSITION],
        &[b"O", POSITION, b"origin\0"],
    ];
    let streamed = changes.map(|parts| [parts[0], XID, &parts[1..].concat()].concat());
    changes.iter().chain(&frames).map(|parts| parts.concat()).chain(streamed).collect()
}

#[test]
fn no_bytes_crash_the_reader_of_pgoutput() {
    let (samples, mut inputs) = (samples(), 0_u64);
    let (mut marks, mut subtransactions) = (CommitMarks::default(), Subtransactions::default());
    assert!(samples.iter().all(|it| pgoutput::parse(it, false).or(pgoutput::parse(it, true)).is_ok()));
    tailrace_testkit::fuzz::run(&samples, 200_000, |message, _| {
        // Each made-up transaction stays open.
        inputs += 1;
        if inputs.is_multiple_of(10_000) {
            marks = CommitMarks::default();
            subtransactions = Subtransactions::default();
        }
        marks.observe(&message);
        subtransactions.observe(&message);
        let parsed = [false, true].map(|streaming| pgoutput::parse(&message, streaming).ok());
        for parsed in parsed.iter().flatten() {
            match parsed.message {
                Message::Insert { new, .. } | Message::Update { new, .. } => {
                    assert_eq!(new.values().count(), new.len())
                }
                Message::Delete { old, .. } => assert_eq!(old.tuple.values().count(), old.tuple.len()),
                Message::Logical { prefix, content, .. } => {
                    let key = crate::SigningKey { secret: vec![1; 32], writers: String::new() };
                    assert_eq!(DdlMessage::parse(prefix, content, &key, 775), None);
                }
                _ => {}
            }
        }
        parsed.iter().any(Option::is_some)
    });
}

/// The commit was streamed only for a change that it then rolled back, so a second stream leaves it out.
#[test]
fn a_logical_message_does_not_show_that_a_commit_has_changes() {
    let mut marks = CommitMarks::default();
    let messages: [&[&[u8]]; 6] = [
        &[b"S", XID, b"\x01"],
        &[b"M", XID, b"\x01", POSITION, b"tailrace\0\0\0\0\0"],
        &[b"I", TABLE, TABLE, b"N", TUPLE],
        &[b"E"],
        &[b"A", XID, TABLE],
        &[b"c", XID, b"\0", POSITION, POSITION, POSITION],
    ];
    let mark = messages.iter().find_map(|parts| marks.observe(&parts.concat()));
    assert!(mark.unwrap().may_be_empty);
}

//! What is too large, too deep, too slow or too much is refused, and harms no one else.

use anyhow::Result;

use super::{
    PATIENT, Rig,
    raw::{Raw, message, parse, query, sync},
};
use crate::fixtures::mentions;

#[test]
fn bad_messages_end_their_session_alone() -> Result<()> {
    let rig = Rig::with("", "", &format!("{PATIENT}, maxMessageSize: 1Mi, loginTimeout: 5s"))?;
    let (address, bystander) = (rig.proxy.flag("--listen"), rig.proxy.session()?);
    let mut silent = Raw::open(address)?;
    // Of a message that is too large, the header is enough.
    let after_login: [(&[u8], &str); 6] = [
        (&message(b'Q', &vec![b' '; 32 << 20]), "E 54000"),
        (b"Q\x00\x10\x00\x01", "E 54000"),
        (b"Q\xff\xff\xff\xff", "E 54000"),
        (b"Q\x00\x00\x00\x03", "E 08P01"),
        (&message(b'Q', b"no end"), "E 08P01"),
        (&message(b'?', b""), "E 08P01"),
    ];
    for (bytes, error) in after_login {
        let mut raw = Raw::log_in(address, "app")?;
        raw.send(bytes)?;
        assert_eq!((raw.until(b"E")?, raw.is_closed()), (vec![error.to_owned()], true));
    }
    for bytes in [&b"\x7f\xff\xff\xff"[..], b"GET ", b"\0\0\0\x09\0\x03\0\0x"] {
        let mut raw = Raw::open(address)?;
        raw.send(bytes)?;
        assert_eq!((raw.until(b"E")?, raw.is_closed()), (vec!["E 08P01".to_owned()], true));
    }
    assert!(silent.is_closed());
    assert_eq!(bystander.sql("SELECT count(*) FROM marks")?, "3");
    rig.finish()
}

#[test]
fn deep_nesting_and_too_many_statements_are_errors_like_any_other() -> Result<()> {
    let rig = Rig::new("")?;
    let mut raw = Raw::log_in(rig.proxy.flag("--listen"), "app")?;
    let nested = |depth| format!("SELECT {}1{}", "(".repeat(depth), ")".repeat(depth));
    assert!(raw.ask(&[query(&nested(1000))])?.contains(&"C SELECT 1\\x00".to_owned()));
    assert_eq!(raw.ask(&[parse("", &nested(1001)), sync()])?, ["E 54001", "Z I"]);
    raw.ask(&[query("BEGIN")])?;
    assert_eq!(raw.ask(&[query(&nested(400_000))])?, ["E 54001", "Z E"]);
    raw.ask(&[query("ROLLBACK")])?;
    let comments = format!("SELECT {}{} 1", "/*".repeat(3000), "*/".repeat(3000));
    assert!(raw.ask(&[query(&comments)])?.contains(&"C SELECT 1\\x00".to_owned()));
    // These nest without brackets, or are too long to be looked into. The primary refuses them.
    for sql in [
        format!("SELECT 1{}", "+1".repeat(45_000)),
        format!("SELECT {}true", "NOT ".repeat(50_000)),
        nested(2_000_000),
    ] {
        let answer = raw.ask(&[query(&sql)])?;
        assert!(["E 54001", "E 42601"].contains(&answer[0].as_str()), "{answer:?}");
    }
    for name in 0..10_000 {
        raw.ask(&[parse(&name.to_string(), "SELECT 1"), sync()])?;
    }
    assert_eq!(raw.ask(&[parse("one more", "SELECT 1"), sync()])?, ["E 54000", "Z I"]);
    assert_eq!(raw.ask(&[query("")])?, ["I", "Z I"]);
    rig.finish()
}

#[test]
fn clients_and_waits_are_limited() -> Result<()> {
    let rig = Rig::with("", "", "maxClients: 2, poolSize: 1, poolTimeout: 300ms")?;
    let (first, second) = (rig.proxy.session()?, rig.proxy.session()?);
    mentions(
        &format!("{:#}", rig.proxy.session().err().expect("it is refused")),
        &["too many clients", "maxClients"],
    )?;
    first.sql("BEGIN")?;
    mentions(&second.refusal("DELETE FROM marks")?, &["53300", "poolSize"])?;
    drop(first);
    rig.proxy.until("there is room again", || Ok(rig.proxy.sql("DELETE FROM marks")?.is_empty()))?;
    // That session keeps the one connection for a while after its answer.
    rig.proxy.until("that session is over", || Ok(rig.metric("clients")? == 1.0))?;
    assert_eq!(second.sql("SELECT count(*) FROM pg_class WHERE relname = 'marks'")?, "1");
    rig.finish()
}

//! Feeds damaged messages to all that reads a client's or a server's bytes.

use bytes::BytesMut;
use postgres_protocol::{message::frontend, password::scram_sha_256};
use rand::RngExt;
use tailrace_client::scram::{Challenge, Secret};

use crate::{
    login::initial_response,
    sql::Analyzer,
    wire::{self, END, HEADER_BYTES, Peer, Report, Request, Severity, Startup, front, put},
};

const LIMIT: usize = 4096;

const TEXTS: &[&str] = &[
    "SELECT a FROM t WHERE t.b = 12 AND c = 'x' LIMIT 1",
    "/* tailrace: node */ SELECT a, f(b[1]) FROM t WHERE c = 'é' AND d = $1 FOR UPDATE -- why",
    "BEGIN READ ONLY, ISOLATION LEVEL REPEATABLE READ; SET LOCAL app.a = 1; COMMIT",
    "SELECT set_config('a.b', E'\\n', true), U&\"d\\0061t\", pg_advisory_lock(1), tailrace.status",
    "DO $x$ BEGIN PERFORM set_config(''a.b'', '', false); SET ünï.a = 1; END $x$; DEALLOCATE \"p\"",
    "WITH a AS (DELETE FROM t RETURNING *) SELECT * INTO b FROM a UNION (VALUES (1.5e3, x'1f'))",
    "COPY (TABLE t) TO STDOUT; DECLARE c CURSOR WITH HOLD FOR SELECT 1; EXPLAIN (ANALYZE) EXECUTE p(1)",
];

fn samples() -> Vec<Vec<u8>> {
    let mut all = Vec::new();
    let mut add = |write: &dyn Fn(&mut BytesMut)| {
        let mut bytes = BytesMut::new();
        write(&mut bytes);
        all.push(bytes.to_vec());
    };
    for text in TEXTS {
        add(&|out| frontend::query(text, out).unwrap());
        add(&|out| frontend::parse("name", text, [23, 25], out).unwrap());
    }
    add(&|out| put(out, front::BIND, &[b"portal\0name\0", &[0, 0, 0, 1, 0, 0, 0, 1, b'1', 0, 0]]));
    add(&|out| frontend::describe(b'S', "name", out).unwrap());
    add(&|out| frontend::close(b'P', "portal", out).unwrap());
    add(&|out| frontend::execute("portal", 1, out).unwrap());
    add(&|out| frontend::copy_fail("no", out).unwrap());
    add(&frontend::sync);
    add(&frontend::ssl_request);
    add(&|out| frontend::cancel_request(1, 2, out));
    add(&|out| frontend::startup_message([("user", "u"), ("_pq_.a", "b")], out).unwrap());
    add(&|out| frontend::sasl_initial_response("SCRAM-SHA-256", b"n,,n=,r=nonce", out).unwrap());
    add(&|out| {
        frontend::sasl_response(b"c=biws,r=nonce,p=AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=", out)
            .unwrap()
    });
    add(&|out| Report::new("42601", "words").hint("more").put(out, Severity::Error));
    add(&|out| put(out, b'D', &[&[0, 2, 0, 0, 0, 1, b'a', 255, 255, 255, 255]]));
    add(&|out| put(out, b'T', &[&[0, 1], b"a", END, &[0; 18]]));
    all
}

/// Returns how many of its messages were well formed.
fn feed(bytes: &[u8], analyzer: &Analyzer, secret: &Secret) -> u64 {
    Startup::decode(bytes.get(4..).unwrap_or_default());
    let (mut peer, mut accepted) = (Peer::new(tokio::io::empty()), 0);
    peer.input.extend_from_slice(bytes);
    while let Ok(Some((_, size))) = peer.peek(LIMIT) {
        let message = peer.input.split_to(size);
        let body = &message[HEADER_BYTES..];
        let _ = (wire::row(body), wire::column_types(body), wire::parameter(body), Report::is_fatal(body));
        Report::of_server(body).put(&mut BytesMut::new(), Severity::Fatal);
        let (mechanism, first) = initial_response(body).unwrap_or((b"SCRAM-SHA-256", "n,,n=,r=nonce"));
        if let Some((challenge, _)) = Challenge::new(secret, mechanism, first, None) {
            assert!(challenge.verify(secret, &String::from_utf8_lossy(body)).is_none());
        }
        let request = Request::decode(&message);
        accepted += u64::from(request.is_some());
        if let Some(Request::Query { sql } | Request::Parse { sql, .. }) = request {
            let mut keys = Vec::new();
            let analysis = analyzer.analyze_short(sql, true, &mut keys);
            analysis.is_lookup.set(true);
            assert!(
                keys.is_sorted_by(|a, b| a.end <= b.start) && keys.iter().all(|key| key.end <= sql.len())
            );
        }
    }
    accepted
}

#[test]
fn no_bytes_crash_a_parser() {
    std::thread::Builder::new().stack_size(crate::STACK_BYTES).spawn(feed_many).unwrap().join().unwrap();
}

fn feed_many() {
    let (analyzer, secret) = (Analyzer::default(), Secret::parse(&scram_sha_256(b"password")).unwrap());
    tailrace_testkit::fuzz::run(&samples(), 100_000, |mut bytes, rng| {
        // Most get a true length, or little would get past the header.
        if bytes.len() >= HEADER_BYTES && rng.random_ratio(3, 4) {
            let length = bytes.len() as u32 - 1;
            bytes[1..HEADER_BYTES].copy_from_slice(&length.to_be_bytes());
        }
        feed(&bytes, &analyzer, &secret) > 0
    });
}

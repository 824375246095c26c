use std::{ops::Deref, time::Duration};

use bytes::Bytes;
use tailrace_client::{ConnectionInfo, PgError};
use tailrace_model::{Lsn, ReplicaId, TableId, WireFormat};
use tailrace_source::{
    CatalogReader, CatalogSnapshot, Listing, Session, SigningKey, Stream, StreamEvent, create_slot, pgoutput,
};
use tailrace_testkit::Postgres;

/// Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(120);

pub struct Primary {
    server: Postgres,
    pub source: ConnectionInfo,
}

impl Deref for Primary {
    type Target = Postgres;

    fn deref(&self) -> &Postgres {
        &self.server
    }
}

pub fn replica(name: &str) -> ReplicaId {
    name.parse().unwrap()
}

pub async fn attach(source: &ConnectionInfo, name: &str) -> Result<Lsn, PgError> {
    create_slot(source, &replica(name), &Default::default(), &Default::default()).await
}

impl Primary {
    pub fn start(settings: &[&str]) -> Self {
        Self::of(Postgres::start(settings).unwrap())
    }

    pub fn of(server: Postgres) -> Self {
        Self { source: ConnectionInfo::parse(&server.uri()).unwrap(), server }
    }

    /// Fails on a warning too, which is how our triggers report their errors.
    #[track_caller]
    pub fn run(&self, script: &str) -> String {
        let rows = self.sql(script).unwrap();
        let log = std::fs::read_to_string(self.log_path()).unwrap();
        assert!(!log.contains("WARNING:  Tailrace"), "{log}");
        rows
    }

    pub fn table(&self, name: &str) -> TableId {
        TableId(self.run(&format!("SELECT $${name}$$::regclass::oid")).parse().unwrap())
    }

    /// A session of the user's, which has run `script`.
    pub async fn session(&self, script: &str) -> Session {
        let session = Session::connect(&self.source).await.unwrap();
        session.batch_execute("SET search_path = public; SET application_name = someone").await.unwrap();
        session.batch_execute(script).await.unwrap();
        session
    }

    pub async fn until(&self, condition: &str) {
        let (session, query) = (self.session("").await, format!("SELECT ({condition}) IS TRUE"));
        soon(async {
            while !session.query_one(&query, &[]).await.unwrap().get::<_, bool>(0) {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        })
        .await;
    }

    /// Does for the new tables what a running replica would.
    pub async fn list_tables(&self) {
        let session = Session::connect(&self.source).await.unwrap();
        let unlisted = session.review(&replica("a"), None, None).await.unwrap().unlisted;
        let tables = Vec::from_iter(unlisted.iter().map(|table| table.0));
        for outcome in session.list(&replica("a"), &tables, false).await.unwrap().values() {
            assert!(matches!(outcome, Listing::Added), "{outcome:?}");
        }
    }

    /// Runs the script, and publishes the tables that it has made.
    pub async fn run_and_list(&self, script: &str) {
        self.run(script);
        self.list_tables().await;
    }

    /// A complete catalog snapshot.
    pub async fn read(&self, at_least: WireFormat) -> CatalogSnapshot {
        let mut session = Session::connect(&self.source).await.unwrap();
        soon(CatalogReader::default().read(&mut session, at_least, true)).await.unwrap()
    }

    pub async fn key(&self) -> SigningKey {
        self.read(WireFormat::Binary).await.key.unwrap()
    }

    /// Attaches the replica `a`.
    pub async fn follow(&self, format: WireFormat) -> Stream {
        let start = attach(&self.source, "a").await.unwrap();
        Stream::open(&self.source, &replica("a"), start, format, PATIENCE).await.unwrap()
    }

    /// The messages of all that has been committed, and that the stream has not given yet.
    pub async fn drain(&self, stream: &mut Stream) -> Vec<Bytes> {
        let marker = Session::connect(&self.source).await.unwrap().emit_marker().await.unwrap();
        let mut messages = Vec::new();
        loop {
            let (lsn, message) = next_data(stream).await.unwrap();
            if lsn == marker && message[0] == b'M' {
                // The marker's Begin and Commit.
                messages.pop();
                next_data(stream).await.unwrap();
                return messages;
            }
            messages.push(message);
        }
    }
}

pub async fn next_data(stream: &mut Stream) -> Result<(Lsn, Bytes), PgError> {
    loop {
        if let StreamEvent::Data { lsn, message } = soon(stream.next()).await? {
            return Ok((lsn, message));
        }
    }
}

pub fn parse_all(messages: &[Bytes]) -> Vec<pgoutput::Parsed<'_>> {
    let mut streaming = false;
    let parse = messages.iter().map(|message| {
        let parsed = pgoutput::parse(message, streaming).unwrap();
        match parsed.message {
            pgoutput::Message::StreamStart { .. } => streaming = true,
            pgoutput::Message::StreamStop => streaming = false,
            _ => {}
        }
        parsed
    });
    parse.collect()
}

pub async fn soon<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, future).await.expect("it should have happened by now")
}

/// Asserts that a call failed, with these words in its cause and its fix.
#[track_caller]
pub fn refused<T>(outcome: Result<T, PgError>, cause: &str, fix: &str) -> PgError {
    let Err(error) = outcome else { panic!("no error about {cause}") };
    assert!(error.problem().cause.contains(cause) && error.problem().fix.contains(fix), "{error}");
    error
}

/// Logs in on an ordinary and on a replication connection, which must fare alike.
pub async fn log_in(text: &str) -> Result<Session, PgError> {
    let source = ConnectionInfo::parse(text).unwrap();
    let session = Session::connect(&source).await;
    let stream = Stream::open(&source, &replica("absent"), Lsn(0), WireFormat::Binary, PATIENCE).await;
    match &session {
        Ok(_) => refused(stream, "\"tailrace_absent\" does not exist", "need a new copy"),
        Err(error) => refused(stream, "cannot connect to", &error.problem().fix),
    };
    session
}

//! A real node against a real primary. The node has no rows, so the questions are about its catalog.

mod caches;
mod locking;
mod schemas;

use std::{fs, time::Duration};

use tailrace_client::ConnectionInfo;
use tailrace_model::{Lsn, Objects, Settings, Version, WireFormat};
use tailrace_shared::{Paths, Publisher};
use tailrace_source::{CatalogReader, Session};
use tailrace_testkit::{PASSWORD, Postgres, free_port, scratch};
use tempfile::TempDir;
use tokio_postgres::{Client, NoTls, SimpleQueryMessage};

use super::{
    Mirror,
    changes::{ObjectDelta, reduce},
};
use crate::postgres::{NodeDir, Server};

/// In the order in which they are dropped.
struct Node {
    mirror: Mirror,
    server: Server,
    _publisher: Publisher,
    node_dir: NodeDir,
    _folder: TempDir,
    port: u16,
}

impl Node {
    async fn start(objects: Objects) -> Self {
        let (folder, port) = (scratch().unwrap(), free_port().unwrap());
        // Too long for a socket's address, and awkward to quote.
        let node_dir = NodeDir::prepare(&folder.path().join(r"it's a \long, $name ".repeat(6))).unwrap();
        let mut publisher = Publisher::create(&Paths::new(node_dir.shared_dir())).unwrap();
        publisher.batch().unwrap().publish(Version(1), Lsn(1)).unwrap();
        publisher.control().serve_for(Duration::from_secs(3600));
        for file in fs::read_dir(node_dir.shared_dir()).unwrap() {
            node_dir.give_to_server(&file.unwrap().path()).unwrap();
        }
        let listen = ([127, 0, 0, 1], port).into();
        let server =
            Server::start(&node_dir, listen, &objects, &Settings::default(), None, false).await.unwrap();
        let mut mirror = Mirror::connect(&server).await.unwrap();
        mirror.apply(whole(objects), true, || {}).await.unwrap();
        Self { mirror, server, _publisher: publisher, node_dir, _folder: folder, port }
    }

    async fn follow(&mut self, primary: &Postgres) {
        let difference = self.difference(primary).await;
        self.mirror.apply(difference, false, || {}).await.unwrap();
    }

    async fn difference(&self, primary: &Postgres) -> ObjectDelta {
        let mut delta = whole(objects_of(&primary.uri()).await);
        reduce(&mut delta, &self.mirror.applied, true);
        delta
    }

    fn uri(&self) -> String {
        self.uri_of("postgres", PASSWORD, "app")
    }

    fn uri_of(&self, user: &str, password: &str, database: &str) -> String {
        format!("postgres://{user}:{password}@127.0.0.1:{}/{database}", self.port)
    }
}

async fn pair(schema: &str) -> (Postgres, Node) {
    let primary = Postgres::start(&[]).unwrap();
    primary.sql(schema).unwrap();
    let node = Node::start(objects_of(&primary.uri()).await).await;
    (primary, node)
}

async fn objects_of(uri: &str) -> Objects {
    let mut session = Session::connect(&ConnectionInfo::parse(uri).unwrap()).await.unwrap();
    let catalog = CatalogReader::default().read(&mut session, WireFormat::Binary, true).await.unwrap();
    catalog.objects.into_iter().filter_map(|(key, value)| Some((key, value?))).collect()
}

fn whole(objects: Objects) -> ObjectDelta {
    objects.into_iter().map(|(key, value)| (key, Some(value))).collect()
}

async fn connect(uri: &str) -> Result<Client, tokio_postgres::Error> {
    let (client, connection) = tokio_postgres::connect(uri, NoTls).await?;
    tokio::spawn(connection);
    Ok(client)
}

/// Rows one to a line, or the SQLSTATE of the error.
async fn ask(client: &Client, sql: &str) -> String {
    let row = |message: &SimpleQueryMessage| {
        let SimpleQueryMessage::Row(row) = message else { return None };
        Some(Vec::from_iter((0..row.len()).map(|at| row.get(at).unwrap_or("<null>"))).join("|"))
    };
    match client.simple_query(sql).await {
        Ok(messages) => Vec::from_iter(messages.iter().filter_map(row)).join("\n"),
        Err(error) => format!("error {}", error.code().map_or("without a code", |state| state.code())),
    }
}

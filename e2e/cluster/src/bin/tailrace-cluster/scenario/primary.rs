//! The primary's pod, and the client's pod from which all SQL is sent.

use std::cell::RefCell;

use anyhow::{Result, ensure};
use tailrace_cluster::{Kubectl, eventually};

use super::PATIENCE;

/// Connects to a Service's database `shop`, as `postgres`. Add the Service's name.
pub const PSQL: [&str; 4] = ["psql", "-XqAt", "--variable=ON_ERROR_STOP=1", "--host"];

/// `visits` has no key, so that an attach changes its replica identity and a detach has that to undo.
const SHOP: &str = "
    CREATE TABLE orders (id serial PRIMARY KEY, note text);
    CREATE TABLE accounts (id int PRIMARY KEY, balance int);
    CREATE TABLE visits (at timestamptz);
    INSERT INTO orders (note) SELECT md5(n::text) FROM generate_series(1, 5000) n;
    INSERT INTO accounts SELECT generate_series(1, 300), 100";

pub struct Primary {
    kubectl: Kubectl,
    /// The password of `postgres`, as whom clients connect.
    pub client_password: String,
    /// The password of `follower`, as whom replicas connect.
    source_password: RefCell<String>,
    schema_before_attach: RefCell<String>,
}

fn random_password() -> String {
    hex::encode(rand::random::<[u8; 12]>())
}

impl Primary {
    pub fn new(kubectl: Kubectl) -> Self {
        let (source_password, schema_before_attach) = Default::default();
        Self { kubectl, client_password: random_password(), source_password, schema_before_attach }
    }

    pub fn create(&self, image: &str) -> Result<()> {
        let manifest = include_str!("../../../../manifests/primary.yaml");
        let manifest = manifest.replace("@IMAGE@", image).replace("@PASSWORD@", &self.client_password);
        let manifest = manifest.replace("@MAJOR@", &tailrace_testkit::major_version().to_string());
        eventually("the namespace to admit pods", PATIENCE, || self.kubectl.apply(&manifest))?;
        self.answers()?;
        self.administer("CREATE DATABASE shop; CREATE EXTENSION pg_stat_statements")?;
        self.administer("CREATE ROLE follower LOGIN SUPERUSER")?;
        self.change_source_password()?;
        self.sql(SHOP)?;
        self.schema_before_attach.replace(self.schema()?);
        Ok(())
    }

    pub fn stop(&self) -> Result<()> {
        self.kubectl.run(&["exec", "primary", "--", "sh", "-c", "touch /tmp/down && pg_ctl stop"]).map(drop)
    }

    pub fn start_again(&self) -> Result<()> {
        self.kubectl.run(&["exec", "primary", "--", "rm", "/tmp/down"])?;
        self.answers()
    }

    fn answers(&self) -> Result<()> {
        eventually("the primary", PATIENCE, || self.administer("SELECT")).map(drop)
    }

    pub fn change_source_password(&self) -> Result<()> {
        self.source_password.replace(random_password());
        self.administer(&format!("ALTER ROLE follower PASSWORD '{}'", self.source_password.borrow()))
            .map(drop)
    }

    pub fn uri(&self) -> String {
        self.uri_with(&self.source_password.borrow())
    }

    pub fn uri_with(&self, password: &str) -> String {
        format!("postgres://follower:{password}@primary.{}.svc/shop", self.kubectl.namespace)
    }

    /// Runs a command in the client's pod.
    pub fn in_client(&self, command: &[&str], input: &str) -> Result<String> {
        self.kubectl.run_on(&[&["exec", "--stdin", "client", "--"], command].concat(), input)
    }

    pub fn sql(&self, script: &str) -> Result<String> {
        self.sql_through("primary", script)
    }

    pub fn sql_through(&self, service: &str, script: &str) -> Result<String> {
        self.in_client(&[&PSQL[..], &[service]].concat(), script)
    }

    fn administer(&self, script: &str) -> Result<String> {
        self.in_client(&[&PSQL[..], &["primary", "postgres"]].concat(), script)
    }

    pub fn slots(&self) -> Result<String> {
        self.sql("SELECT slot_name FROM pg_replication_slots ORDER BY 1")
    }

    /// How many rows it has sent from `orders` and from `accounts` by COPY, by its own count.
    pub fn copied_rows(&self) -> Result<[u64; 2]> {
        let of = |table| {
            let query = format!(
                r"SELECT coalesce(sum(rows), 0) FROM pg_stat_statements WHERE query ~* '^\s*COPY.*{table}'"
            );
            anyhow::Ok(self.administer(&query)?.parse()?)
        };
        Ok([of("orders")?, of("accounts")?])
    }

    /// Fails unless the slots are the same after `action`, and nothing was copied.
    pub fn without_a_copy(&self, action: impl FnOnce() -> Result<()>) -> Result<()> {
        let before = (self.slots()?, self.copied_rows()?);
        action()?;
        let after = (self.slots()?, self.copied_rows()?);
        ensure!(after == before, "the slots and the copied rows went from {before:?} to {after:?}");
        Ok(())
    }

    pub fn has_no_trace(&self) -> Result<()> {
        let slots = self.slots()?;
        ensure!(slots.is_empty(), "the primary still has the slots {slots:?}");
        let (before, now) = (self.schema_before_attach.borrow(), self.schema()?);
        ensure!(now == *before, "pg_dump printed\n{before}\nbefore the attach, and now prints\n{now}");
        Ok(())
    }

    fn schema(&self) -> Result<String> {
        let dump = self.in_client(&["pg_dump", "--schema-only", "--create", "--host=primary"], "")?;
        // The \restrict lines hold a random key.
        Ok(dump.lines().filter(|line| !line.starts_with('\\')).collect::<Vec<_>>().join("\n"))
    }
}

//! What `--config` holds, and a `ReplicaDatabase` holds beside its Kubernetes fields.

use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use crate::units::{ByteSize, Span};
use crate::{
    Postgresql, Problem, Storage, TableList, TablePattern,
    graph::{self, GraphSettings},
    proxy::ProxySettings,
};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default, deny_unknown_fields)]
pub struct Settings {
    /// Which tables to replicate. Reading any other gives an error.
    pub tables: TableSelection,
    /// Graphs over the replicated tables. A running replica follows changes to them.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16))]
    pub graphs: Vec<GraphSettings>,
    /// How many COPY commands run on the primary at once.
    #[schemars(range(min = 1, max = 64))]
    pub copy_workers: u16,
    /// Memory for changes that are not in segments yet. Beyond it they wait on disk. By default, an eighth of
    /// the ingest worker's memory limit.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub write_cache_size: Option<ByteSize>,
    /// How many parts the write cache has, each for its share of the tables.
    #[schemars(range(min = 1, max = 256))]
    pub write_cache_partitions: u16,
    /// How much of a table a scan takes at once, before compression. It applies to new segments.
    pub extent_size: ByteSize,
    /// Space on each node for decoded extents and indexes.
    pub extent_cache_size: ByteSize,
    /// Space on each node for the lists of tables' files.
    pub root_cache_size: ByteSize,
    /// Space on each node for tables' columns and indexes.
    pub schema_cache_size: ByteSize,
    /// Space on each node for the commits that are not in segments yet, by the tables that they change.
    /// One that does not fit shows only with the next checkpoint.
    pub table_id_cache_size: ByteSize,
    /// How many files a node fetches at once, ahead of queries or for them.
    #[schemars(range(min = 1, max = 64))]
    pub prefetch_threads: u16,
    /// How long the primary may be silent before its connection counts as cut.
    pub source_timeout: Span,
    /// How much WAL the primary may keep for a replica that has been failing for `sourceTimeout`. Beyond it ingest drops
    /// its slot, and later copies all tables again.
    pub max_retained_wal: ByteSize,
    /// How long ingest keeps the files of a node that it does not hear from.
    pub lease_duration: Span,
    /// How long a query or a transaction may keep a version after a newer one has replaced it.
    pub max_snapshot_age: Span,
    /// How long a node that is cut off from ingest keeps answering.
    pub max_staleness: Span,
    /// How far a node may be behind the primary and count as ready. Beyond it, the node still answers those who
    /// reach it.
    pub max_lag: Span,
    /// Whether nodes refuse clients that connect without TLS.
    pub require_tls: bool,
    /// The PostgreSQL server of each query node.
    pub postgresql: Postgresql,
    /// A `ReplicaDatabase` has a `storage` of its own, with more fields.
    #[serde(skip_serializing_if = "is_default")]
    #[schemars(skip)]
    pub storage: Storage,
    /// And a `proxy` of its own.
    #[serde(skip_serializing_if = "is_default")]
    #[schemars(skip)]
    pub proxy: ProxySettings,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            tables: TableSelection::default(),
            graphs: Vec::new(),
            copy_workers: 4,
            write_cache_size: None,
            write_cache_partitions: 8,
            extent_size: ByteSize(4 << 20),
            root_cache_size: ByteSize(64 << 20),
            schema_cache_size: ByteSize(64 << 20),
            table_id_cache_size: ByteSize(256 << 20),
            prefetch_threads: 16,
            source_timeout: Span(Duration::from_secs(60)),
            max_retained_wal: ByteSize(16 << 30),
            lease_duration: Span(Duration::from_secs(60)),
            max_snapshot_age: Span(Duration::from_secs(3600)),
            extent_cache_size: ByteSize(2 << 30),
            max_staleness: Span(Duration::from_secs(60)),
            max_lag: Span(Duration::from_secs(300)),
            require_tls: false,
            postgresql: Postgresql::default(),
            storage: Storage::default(),
            proxy: ProxySettings::default(),
        }
    }
}

impl Settings {
    pub fn validate(&self) -> Result<(), Problem> {
        const ONE_TO_64: &str = "between 1 and 64";
        let at_least_64ki = |field, size: ByteSize| (field, size.0 >= 64 << 10, "at least 64Ki");
        let at_least_2s = |field, span: Span| (field, span.0 >= Duration::from_secs(2), "at least 2s");
        let rules = [
            ("copyWorkers", (1..=64).contains(&self.copy_workers), ONE_TO_64),
            at_least_64ki("writeCacheSize", self.write_cache_size.unwrap_or(ByteSize(u64::MAX))),
            ("writeCachePartitions", (1..=256).contains(&self.write_cache_partitions), "between 1 and 256"),
            ("extentSize", (64 << 10..=64 << 20).contains(&self.extent_size.0), "between 64Ki and 64Mi"),
            ("extentCacheSize", self.extent_cache_size.0 >= 1 << 20, "at least 1Mi"),
            at_least_64ki("rootCacheSize", self.root_cache_size),
            at_least_64ki("schemaCacheSize", self.schema_cache_size),
            at_least_64ki("tableIdCacheSize", self.table_id_cache_size),
            ("prefetchThreads", (1..=64).contains(&self.prefetch_threads), ONE_TO_64),
            at_least_2s("sourceTimeout", self.source_timeout),
            ("maxRetainedWal", self.max_retained_wal.0 >= 1 << 20, "at least 1Mi"),
            at_least_2s("leaseDuration", self.lease_duration),
            at_least_2s("maxSnapshotAge", self.max_snapshot_age),
            at_least_2s("maxStaleness", self.max_staleness),
            at_least_2s("maxLag", self.max_lag),
        ];
        if let Some((field, _, wanted)) =
            rules.into_iter().chain(self.proxy.rules()).find(|&(_, holds, _)| !holds)
        {
            return Err(Problem::new(format!("{field} is out of range"), format!("Make it {wanted}.")));
        }
        self.tables.patterns()?;
        graph::validate(&self.graphs)?;
        self.postgresql.validate()?;
        self.storage.object_store.as_ref().map_or(Ok(()), |store| store.validate())
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct TableSelection {
    /// Patterns for `schema.table`, quoted as in SQL, in which `*` is any text and `?` one character. A name without
    /// a schema is in `public`. A table's partitions and children go with it. Empty means all tables.
    #[schemars(inner(length(min = 1, max = 256)))]
    pub include: Vec<String>,
    /// Patterns for tables to leave out, even if included. A name without a schema counts in every schema. A table
    /// that has matched stays out when it is renamed or moved.
    #[schemars(inner(length(min = 1, max = 256)))]
    pub exclude: Vec<String>,
}

impl TableSelection {
    pub fn patterns(&self) -> Result<Vec<TablePattern>, Problem> {
        let included = self.include.iter().map(|text| TablePattern::parse(TableList::Include, text));
        included
            .chain(self.exclude.iter().map(|text| TablePattern::parse(TableList::Exclude, text)))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_and_times_read_and_print() {
        let settings: Settings =
            serde_json::from_str(r#"{"writeCacheSize": "64Mi", "maxStaleness": "90s"}"#).unwrap();
        assert_eq!(settings.write_cache_size, Some(ByteSize(64 << 20)));
        assert_eq!(settings.max_staleness, Span(Duration::from_secs(90)));
        assert_eq!(
            serde_json::from_value::<Settings>(serde_json::to_value(&settings).unwrap()).unwrap(),
            settings
        );
        assert_eq!(ByteSize(20_000_000_000).to_string(), "20G");
        assert!(ByteSize::try_from("64MB".to_owned()).is_err());
    }

    #[test]
    fn the_largest_and_finest_values_that_the_schemas_admit_parse() {
        for (digits, unit) in [(19, ""), (16, "Ki"), (13, "Mi"), (10, "Gi"), (7, "Ti")] {
            assert!(ByteSize::try_from("9".repeat(digits) + unit).is_ok(), "{unit}");
        }
        let fractions = ["ms", "s", "m", "h", "d", "w"].map(|unit| format!("999999999.99 {unit} "));
        for text in fractions.into_iter().chain(["999999999y".repeat(6), "999999999ns1month".into()]) {
            assert!(Span::try_from(text.clone()).is_ok(), "{text}");
        }
    }
}

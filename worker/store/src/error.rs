use std::io;

use tailrace_model::row::MalformedRow;

pub type Result<T> = std::result::Result<T, StoreError>;

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("{0} is damaged")]
    Damaged(&'static str),
    #[error("{what} has format version {found}, which a newer Tailrace wrote")]
    NewerFormat { what: &'static str, found: u32 },
    #[error("the version that this query reads is no longer kept")]
    VersionGone,
    #[error("an index that this query was planned with is not in the version that it reads")]
    IndexGone,
    #[error("cannot fetch rows from ingest: {0}")]
    Fetch(String),
    #[error(transparent)]
    Row(#[from] MalformedRow),
    #[error(transparent)]
    Parquet(#[from] parquet::errors::ParquetError),
    #[error(transparent)]
    Arrow(#[from] arrow_schema::ArrowError),
    #[error("shared memory: {0}")]
    Shared(#[from] heed::Error),
    #[error("a table's root is unreadable: {0}")]
    Root(#[from] serde_json::Error),
}

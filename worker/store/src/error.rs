use std::io;

use parquet::errors::ParquetError;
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
    #[error(transparent)]
    Row(#[from] MalformedRow),
    #[error(transparent)]
    Parquet(ParquetError),
    #[error(transparent)]
    Arrow(#[from] arrow_schema::ArrowError),
    #[error("a table's manifest is unreadable: {0}")]
    Manifest(#[from] serde_json::Error),
}

impl StoreError {
    /// Whether a file is wrong, cut short or missing, so that only a new copy of its table helps. Any other
    /// error says nothing about the file: the disk or the store is in trouble, or this Tailrace is too old.
    pub fn is_damage(&self) -> bool {
        match self {
            Self::Io(error) => matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::UnexpectedEof),
            Self::Damaged(_) | Self::Row(_) | Self::Parquet(_) | Self::Arrow(_) | Self::Manifest(_) => true,
            Self::NewerFormat { .. } => false,
        }
    }
}

/// Parquet's writer wraps the disk's errors, which must not pass for damage.
impl From<ParquetError> for StoreError {
    fn from(error: ParquetError) -> Self {
        match error {
            ParquetError::External(cause) => match cause.downcast() {
                Ok(error) => Self::Io(*error),
                Err(cause) => Self::Parquet(ParquetError::External(cause)),
            },
            other => Self::Parquet(other),
        }
    }
}

impl From<StoreError> for io::Error {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::Io(error) => error,
            other => Self::other(other),
        }
    }
}

//! Tailrace's vocabulary: positions, ids, rows and catalog records. No I/O.

mod conversion;
mod decimal;
mod encoding;
mod generator;
pub mod graph;
mod ids;
pub mod key;
pub mod login_rules;
mod lsn;
pub mod mirror;
mod parameters;
mod problem;
pub mod proxy;
pub mod row;
mod schema;
pub mod settings;
mod snapshot;
mod storage;
mod table_pattern;
mod text;
mod user_type;

pub use conversion::{Conversion, Scalar, array_elements};
pub use decimal::{Decimal, Digits};
pub use encoding::{Encoding, WireFormat};
pub use generator::{Generator, KeptNulls};
pub use ids::{FileId, Generation, PgXid, ReplicaId, RowId, StorageId, TableId, Xid};
pub use lsn::{DurableLsn, Lsn};
pub use parameters::{MAX_BACKENDS, Postgresql};
pub use problem::Problem;
pub use schema::{Column, Delta, IndexPart, IndexSchema, Objects, TableSchema, parse_table_name};
pub use settings::Settings;
pub use snapshot::PgSnapshot;
pub use storage::{ObjectStore, Storage};
pub use table_pattern::{TableList, TablePattern};
pub use text::decode_text;
pub use user_type::{TypeForm, UserType};

//! Turns an error in decoding into a refusal.

use std::panic::AssertUnwindSafe;

use pgrx::{PgSqlErrorCode, PgTryBuilder, pg_sys::panic::CaughtError};

use crate::error::refuse;

/// Runs code that only a node needs in order to read a value, so that its error is not the primary's answer.
pub(super) fn refusing_on_error<T>(what: impl FnOnce() -> String, work: impl FnOnce() -> T) -> T {
    let outcome = PgTryBuilder::new(AssertUnwindSafe(|| Ok(work())))
        .catch_others(|error| match &error {
            CaughtError::PostgresError(report) | CaughtError::ErrorReport(report)
                if !is_about_the_session(report.sql_error_code()) =>
            {
                Err(report.message().to_owned())
            }
            _ => error.rethrow(),
        })
        .execute();
    outcome.unwrap_or_else(|message| refuse(format!("a node cannot {}: {message}", what())))
}

/// A conflict, a lack of resources or a cancellation, by the SQLSTATE's class.
fn is_about_the_session(code: PgSqlErrorCode) -> bool {
    let class = [0, 6].map(|shift| (code as isize >> shift & 0x3F) as u8 + b'0');
    matches!(&class, b"40" | b"53" | b"57")
}

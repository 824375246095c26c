//! Plumbing that Tailrace's programs share.

pub mod metrics;
pub mod tls;
pub mod wait;

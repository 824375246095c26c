//! The tasks that talk to the primary. A commit comes in through the [`log_writer`], which holds it at the [`gate`].

pub(crate) mod attach;
mod continuity;
mod gate;
pub(crate) mod lister;
pub(crate) mod log_writer;
pub(crate) mod monitor;

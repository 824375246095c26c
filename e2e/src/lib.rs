//! Drives the built `tailrace` command as a user would, with the primary as the oracle.
//! The black-box tests, the benchmarks and `make run` share it.

pub mod api;
pub mod case;
mod command;
mod compare;
pub mod dump;
pub mod level;
mod log;
pub mod pgbench;
mod process;
mod session;
mod setup;
mod tailrace;
mod wait;

pub use command::{Outcome, TOKEN, built, program, run_to_end, tailrace};
pub use compare::{Order, same_rows};
pub use process::{Process, family_of, parent_of};
pub use session::{Session, sqlstate};
pub use setup::{READER, set_up};
pub use tailrace::Tailrace;
pub use wait::{PATIENCE, eventually};

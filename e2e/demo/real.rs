//! A replica of the user's own primary. Its data stays, so that the next start resumes.

use std::path::{self, Path};

use anyhow::Result;
use tailrace_e2e::program;
use tokio_postgres::Config;

use crate::{quoted, replica::Replica};

pub fn run(source: &str, data_dir: &Path) -> Result<()> {
    let data_dir = path::absolute(data_dir)?;
    let replica = Replica::start(source, &data_dir, None)?;
    let Some(status) = replica.wait_for(|| replica.status().ok().filter(|status| !status.slot.is_empty()))?
    else {
        return replica.serve_until_stopped();
    };

    let detach = format!(
        "The primary keeps WAL for this replica even while it is stopped, until you detach it.
To detach, stop it, set TAILRACE_SOURCE to the primary's URI, and run:
  {} detach --replica {}
Its data in {} is of no use after that.",
        quoted(program()?),
        quoted(&status.replica_id),
        data_dir.display()
    );
    println!("\nFollowing the primary. See the replica's lag and tables:\n  {}\n", replica.status_command()?);
    let serving = || replica.status().ok().filter(|status| status.nodes.iter().any(|node| node.ready));
    let outcome = replica.wait_for(serving).and_then(|status| {
        if let Some(status) = status {
            let user = user_of(source).map(|user| format!(" -U {}", quoted(user))).unwrap_or_default();
            println!(
                "
Connect to the replica, as any user that the primary admits from here by a password:
  psql -h 127.0.0.1 -p {} -d {}{user}

{detach}

Ctrl-C stops the replica. Its data stays in {}, and the same command resumes.",
                replica.port,
                quoted(&status.database),
                data_dir.display()
            );
        }
        replica.serve_until_stopped()
    });
    println!("\n{detach}");
    outcome
}

/// The driver does not know all of libpq's options, so a URI is also tried without them.
fn user_of(source: &str) -> Option<String> {
    let config =
        [source, source.split('?').next()?].into_iter().find_map(|text| text.parse::<Config>().ok())?;
    config.get_user().map(str::to_owned)
}

//! The `tailrace` command.

mod api;
mod arguments;
mod config;
mod credentials;
mod data_dir;
mod failure;
mod metrics;
mod node_check;
mod ports;
mod primary;
mod rebuild;
mod resync;
mod shutdown;
mod status;
mod verify;
mod workers;

use std::{
    io::{self, IsTerminal},
    process::ExitCode,
    time::Duration,
};

use arguments::Command;
use failure::Result;
use tracing_subscriber::{EnvFilter, filter::LevelFilter};

fn main() -> ExitCode {
    match arguments::parse().map_err(Into::into).and_then(execute) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => failure::report(failure),
    }
}

fn execute(command: Command) -> Result<()> {
    tracing_subscriber::fmt()
        .with_env_filter(
            EnvFilter::builder().with_default_directive(LevelFilter::INFO.into()).from_env_lossy(),
        )
        .with_writer(io::stderr)
        .with_ansi(io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none())
        .with_target(false)
        .log_internal_errors(false)
        .init();
    tailrace_ingest::limit_arenas();
    let runtime = tokio::runtime::Runtime::new()?;
    let outcome = runtime.block_on(async {
        match command {
            Command::Run { ingest, node, proxy_listen, process } => {
                Ok(workers::run(ingest, node, proxy_listen, process).await?)
            }
            Command::Ingest { ingest, process } => Ok(workers::ingest(ingest, process).await?),
            Command::Serve { ingest, node, process } => Ok(workers::serve(ingest, node, process).await?),
            Command::Proxy(flags) => Ok(workers::proxy(flags).await?),
            Command::Status { api, watch, json } => status::show(&api.address, watch, json).await,
            Command::Resync { api, tables } => resync::request(&api.address, tables).await,
            Command::Rebuild { api, graph } => rebuild::request(&api.address, graph).await,
            Command::Verify { api, tables } => verify::request(&api.address, tables).await,
            Command::Check { source, config } => {
                primary::check(&source.parse()?, &config::load(config.as_deref())?.tables).await
            }
            Command::Setup { role, source, .. } => primary::print_setup(role, source),
            Command::Completions { shell } => failure::print(&arguments::completions(shell)),
            Command::Detach { source, replica } => primary::detach(&source.parse()?, replica).await,
            Command::Prepare { major_version } => Ok(tailrace_node::prepare(major_version).await?),
        }
    });
    // A name lookup cannot be cancelled, and must not hold up the exit.
    runtime.shutdown_timeout(Duration::from_secs(3));
    outcome
}

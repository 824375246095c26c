//! `tailrace rebuild`.

use std::time::Duration;

use tailrace_model::Problem;
use tailrace_proto::{GetStatusRequest, RebuildGraphRequest};

use crate::{
    api::Api,
    failure::{Result, print},
};

const POLL_INTERVAL: Duration = Duration::from_millis(100);

pub async fn request(address: &str, name: String) -> Result<()> {
    let (mut api, request) = (Api::new(address)?, RebuildGraphRequest { name: name.clone() });
    let accepted = api.call(async |client| client.rebuild_graph(request).await).await;
    let accepted = accepted.map_err(|failure| failure.problem)?;
    loop {
        tokio::time::sleep(POLL_INTERVAL).await;
        let status = api.call(async |client| client.get_status(GetStatusRequest {}).await).await;
        let status = status.map_err(|failure| failure.problem)?;
        let cause = match status.graphs.iter().find(|graph| graph.name == name) {
            Some(graph) if graph.built_generation > accepted.generation => {
                return print(&format!("Generation {} is built from the tables.\n", graph.built_generation));
            }
            _ if status.run != accepted.run => "the replica started again, and forgot the request",
            Some(graph) if !graph.failure.is_empty() => &graph.failure,
            Some(graph) if graph.state != "invalid" => continue,
            Some(graph) => &graph.detail,
            None => "the graph was dropped",
        };
        return Err(Problem::new(cause, "See `tailrace status`, and try again.").into());
    }
}

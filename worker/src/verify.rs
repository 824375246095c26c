//! `tailrace verify`.

use tailrace_model::Problem;
use tailrace_proto::{TableVerdict, VerifyRequest};

use crate::{
    api::Api,
    failure::{Result, print},
};

/// An error names no more tables than this.
const NAMED_TABLES: usize = 20;

pub async fn request(address: &str, tables: Vec<String>) -> Result<()> {
    let mut api = Api::new(address)?;
    let started = api.call(async |client| client.verify(VerifyRequest { tables }).await).await;
    let mut verdicts = started.map_err(|failure| failure.problem)?;
    let (mut different, mut unchecked) = (Vec::new(), Vec::new());
    while let Some(verdict) = verdicts.message().await.map_err(|status| api.explain(&status).problem)? {
        let TableVerdict { name, primary, replica, error } = verdict;
        // Names come from the primary's users.
        let name = name.replace(char::is_control, " ");
        let finding = match primary.zip(replica) {
            Some((primary, replica)) if primary == replica => format!("same, {} rows", primary.rows),
            Some((primary, replica)) => {
                different.push(name.clone());
                format!("DIFFERS, {} rows on the primary and {} here", primary.rows, replica.rows)
            }
            None => {
                unchecked.push(name.clone());
                format!("not compared: {}", error.replace(char::is_control, " "))
            }
        };
        print(&format!("{name}: {finding}\n"))?;
    }
    if !different.is_empty() {
        let cause = format!("the replica differs from the primary in {}", list(&different));
        return Err(
            Problem::new(cause, "Copy each again with `tailrace resync`, and report this as a bug.").into()
        );
    }
    if !unchecked.is_empty() {
        return Err(Problem::new(
            format!("cannot compare {}", list(&unchecked)),
            "See `tailrace status`, and try again.",
        )
        .into());
    }
    Ok(())
}

fn list(tables: &[String]) -> String {
    match tables.split_at(tables.len().min(NAMED_TABLES)) {
        (named, []) => named.join(", "),
        (named, rest) => format!("{} and {} more", named.join(", "), rest.len()),
    }
}

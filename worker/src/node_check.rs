//! The part of `check` that says how nodes would serve a primary.

use anyhow::Result;
use tailrace_client::ConnectionInfo;
use tailrace_model::Problem;
use tailrace_node::Trial;
use tailrace_source::Requirement;

/// Tries a node on this machine. Adds the outcome to `requirements`, and returns advice.
pub async fn examine(source: &ConnectionInfo, requirements: &mut Vec<Requirement>) -> Result<Vec<String>> {
    let is_unreadable =
        |it: &Requirement| it.problem.is_some() && matches!(it.name, "PostgreSQL version" | "encoding");
    if requirements.iter().any(is_unreadable) {
        return Ok(Vec::new());
    }
    let demands = tailrace_source::demands(source).await?;
    let locale = demands.database.locale_name();
    requirements.push(demands.followed);
    let mut advice = Vec::new();
    let starts = |problem| Requirement { name: "a node can start on this machine", problem };
    match tailrace_node::trial(&demands.database, &demands.functions).await {
        Ok(Trial::CannotStart(problem)) => requirements.push(starts(Some(problem))),
        Ok(Trial::Serves { sorts_alike, unusable }) => {
            requirements.push(starts(None));
            advice.extend((!sorts_alike).then(|| {
                format!(
                    "this machine sorts the locale {locale} otherwise than the primary. A node here refuses queries that \
                     order text, and the proxy sends them to the primary."
                )
            }));
            advice.extend(
                unusable.iter().map(|(owner, why)| {
                    format!("{owner} {why}. A node here refuses the queries that use it.")
                }),
            );
        }
        Err(error) => {
            let why =
                error.downcast_ref::<Problem>().map_or_else(|| format!("{error:#}."), |it| it.cause.clone());
            let mut libraries = Vec::from_iter(demands.functions.iter().map(|it| it.library.as_str()));
            libraries.sort_unstable();
            libraries.dedup();
            let libraries =
                String::from_iter(libraries.iter().map(|name| format!(", and the library {name}")));
            advice.push(format!(
                "no node could be tried here. {why} Nodes need the locale {locale} with the primary's order{libraries}. \
                 Run check on a node's machine to compare."
            ));
        }
    }
    Ok(advice)
}

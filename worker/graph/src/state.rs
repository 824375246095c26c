//! Whether a graph can be walked at a version.

use tailrace_model::graph::Graph;

use crate::{Manifests, Set, input::TableInput};

/// A call reads at most this many rows from segments that the projection lacks.
pub(crate) const MAX_UNPROJECTED_ROWS: u64 = 1_000_000;

#[derive(Debug, PartialEq)]
pub enum State {
    /// It can be walked. Each call still has to read this many rows from segments.
    Ready(u64),
    /// It will be ready by itself.
    Building,
    /// This table cannot be read.
    Waiting(String),
    Invalid(String),
}

impl State {
    pub const NAMES: [&str; 4] = ["ready", "building", "waiting", "invalid"];

    pub fn of(graph: &Graph, manifests: Manifests<'_>) -> Self {
        let inputs = match graph.shape.as_ref().map(|shape| TableInput::all(shape, manifests)) {
            Ok(Ok(inputs)) => inputs,
            Ok(Err(table)) => return Self::Waiting(table),
            Err(why) => return Self::Invalid(why.clone()),
        };
        Self::with_unprojected_rows(
            graph,
            inputs.iter().map(|input| input.unprojected_rows(graph.generations.last())).sum(),
        )
    }

    pub(crate) fn with_unprojected_rows(graph: &Graph, rows: u64) -> Self {
        match rows {
            ..=MAX_UNPROJECTED_ROWS => Self::Ready(rows),
            _ => graph.failure.clone().map_or(Self::Building, Self::Invalid),
        }
    }

    pub fn name(&self) -> &'static str {
        Self::NAMES[match self {
            Self::Ready(_) => 0,
            Self::Building => 1,
            Self::Waiting(_) => 2,
            Self::Invalid(_) => 3,
        }]
    }

    /// Why it is not ready, or else what makes its calls slow.
    pub fn detail(&self, graph: &Graph) -> Option<String> {
        match self {
            Self::Building => Some("its projection is being built".into()),
            Self::Waiting(table) => Some(format!("{table} cannot be read until it is copied")),
            Self::Invalid(why) => Some(why.clone()),
            Self::Ready(_) => graph.failure.clone().or_else(|| {
                let shape = graph.shape.as_ref().ok()?;
                Set::all(shape).map(|set| set.member(shape)).find_map(|member| {
                    let why = member.leaves.as_ref().err()?;
                    Some(format!("each call reads {} with SQL, because {why}", member.sql_name))
                })
            }),
        }
    }
}

//! Finds the circles in a crate's graph of dependencies.
//!
//! Each top-level module is a node, and so is each item that the root file defines. A module may therefore use a
//! constant in the root, but not a function there that uses the module in turn.

use petgraph::{algo::tarjan_scc, graphmap::DiGraphMap};

use crate::paths::{Crate, Form, Reference};

/// Nodes that all depend on each other.
pub struct Circle {
    pub members: Vec<String>,
    /// Each dependency between two members, with the first place that makes it.
    pub edges: Vec<String>,
}

pub fn circles(source: &Crate) -> Vec<Circle> {
    let mut graph: DiGraphMap<&str, &Reference> = DiGraphMap::new();
    for reference in &source.references {
        if reference.form == Form::Word && source.modules.contains(&reference.name) {
            continue;
        }
        let Some(from) = definition(source, &reference.from) else { continue };
        let targets = match definition(source, &reference.name) {
            Some(node) => vec![node],
            // The name comes from a glob import, or from a macro in the root file.
            None if reference.form == Form::Qualified && !source.imports.contains_key(&reference.name) => {
                source.globs.iter().filter_map(|name| definition(source, name)).collect()
            }
            None => Vec::new(),
        };
        for to in targets {
            if from != to && !graph.contains_edge(from, to) {
                graph.add_edge(from, to, reference);
            }
        }
    }
    let mut circles = Vec::new();
    for mut members in tarjan_scc(&graph) {
        if members.len() == 1 || !members.iter().any(|&node| source.modules.contains(node)) {
            continue;
        }
        let mut edges: Vec<_> = graph
            .all_edges()
            .filter(|(from, to, _)| members.contains(from) && members.contains(to))
            .map(|(from, to, reference)| format!("{from} -> {to} at {}", reference.place))
            .collect();
        members.sort_unstable();
        edges.sort_unstable();
        circles.push(Circle { members: members.into_iter().map(String::from).collect(), edges });
    }
    circles
}

/// The node that defines a name in the crate's root, if this crate defines it.
fn definition<'a>(source: &'a Crate, name: &str) -> Option<&'a str> {
    let node = |name: &str| source.modules.get(name).or_else(|| source.items.get(name));
    node(name).or_else(|| node(source.imports.get(name)?)).map(String::as_str)
}

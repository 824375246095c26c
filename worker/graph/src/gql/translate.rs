//! Gives each part of a pattern its table, and joins them.

use std::collections::BTreeSet;

use tailrace_model::graph::{EdgeSet, Shape};

use super::parse::{Edge, Element, Query};
use crate::{
    sql::{all_of, identifier, is_end, is_node, key_columns, literal},
    walk::Direction,
};

/// PostgreSQL would cut a longer one short.
const MAX_NAME_BYTES: usize = 63;

struct Variable {
    name: String,
    /// The sets of nodes that it may stand for.
    sets: BTreeSet<usize>,
    is_pinned: bool,
    is_joined: bool,
}

struct Translation<'a> {
    graph: &'a str,
    shape: &'a Shape,
    variables: Vec<Variable>,
    edge_names: Vec<String>,
    from: Vec<String>,
    conditions: Vec<String>,
    /// Whether a result that several walks lead to must come as many times.
    counts_walks: bool,
}

pub(super) fn translate(graph: &str, shape: &Shape, query: Query) -> Result<String, String> {
    let is_grouped = query.results.iter().any(|(result, _)| result.is_aggregate);
    let mut computed = query.results.iter().map(|it| &it.0).chain(query.order.iter().map(|it| &it.0));
    let counts_walks = !(is_grouped || query.is_distinct) || computed.any(|it| it.counts_repeats);
    let mut names = BTreeSet::new();
    if let Some((_, name)) =
        query.results.iter().find(|(_, name)| name.len() > MAX_NAME_BYTES || !names.insert(name))
    {
        return Err(format!(
            "the result {name} needs a name of its own, of at most {MAX_NAME_BYTES} bytes: use AS"
        ));
    }
    let mut translation = Translation {
        graph,
        shape,
        variables: Vec::new(),
        edge_names: Vec::new(),
        from: Vec::new(),
        conditions: Vec::new(),
        counts_walks,
    };
    let mut edges = Vec::new();
    for path in query.paths {
        let nodes =
            path.nodes.into_iter().map(|node| translation.declare(node)).collect::<Result<Vec<_>, _>>()?;
        edges.extend(path.edges.into_iter().zip(nodes.windows(2).map(|pair| [pair[0], pair[1]])));
    }
    for variable in &mut translation.variables {
        variable.is_pinned |= query.condition.as_ref().is_some_and(|it| it.pinned.contains(&variable.name));
    }
    translation.choose_tables(&edges)?;
    translation.join(edges)?;

    let mut order = Vec::new();
    let mut used = Vec::from_iter(query.results.iter().map(|(result, _)| result).chain(&query.condition));
    for (key, is_descending) in &query.order {
        let named = query.results.iter().position(|(_, name)| key.is_variable && key.variables[0] == *name);
        used.extend(named.is_none().then_some(key));
        order.push(
            named.map_or(key.sql.clone(), |at| (at + 1).to_string())
                + if *is_descending { " DESC" } else { "" },
        );
    }
    if let Some(unknown) = used.iter().flat_map(|it| &it.variables).find(|name| !translation.is_taken(name)) {
        return Err(format!("the pattern has no variable {unknown}"));
    }
    let results =
        query.results.iter().map(|(result, name)| format!("{} AS {}", result.sql, identifier(name)));
    let groups = (1..).zip(&query.results).filter(|(_, (result, _))| is_grouped && !result.is_aggregate);
    let clause = |words: &str, parts: Vec<String>| {
        if parts.is_empty() { String::new() } else { format!("{words} {}", parts.join(", ")) }
    };
    let clauses = [
        clause(if query.is_distinct { "SELECT DISTINCT" } else { "SELECT" }, results.collect()),
        clause("FROM", translation.from),
        clause(
            "WHERE",
            vec![all_of(translation.conditions.into_iter().chain(query.condition.map(|it| it.sql)))],
        ),
        clause("GROUP BY", groups.map(|(at, _): (u32, _)| at.to_string()).collect()),
        clause("ORDER BY", order),
        clause("OFFSET", query.offset.into_iter().collect()),
        clause("LIMIT", query.limit.into_iter().collect()),
    ];
    Ok(format!("SELECT pg_catalog.to_jsonb(result.*) FROM ({}) result", clauses.join(" ")))
}

/// A name that no variable can have.
fn own_name(kind: &str, number: usize) -> String {
    format!("`{kind}{number}")
}

impl<'a> Translation<'a> {
    fn is_taken(&self, name: &String) -> bool {
        self.edge_names.contains(name) || self.variables.iter().any(|variable| variable.name == *name)
    }

    fn require(&mut self, name: &str, properties: &[(String, String)]) {
        let condition = |(column, value): &(String, String)| {
            format!("{}.{} = {value}", identifier(name), identifier(column))
        };
        self.conditions.extend(properties.iter().map(condition));
    }

    fn declare(&mut self, Element { name, labels, properties }: Element) -> Result<usize, String> {
        let (nodes, name) =
            (&self.shape.nodes, name.unwrap_or_else(|| own_name("node", self.variables.len())));
        if let Some(unknown) = labels.iter().find(|&label| nodes.iter().all(|set| set.member.label != *label))
        {
            return Err(format!("the graph has no nodes with the label {unknown}"));
        }
        self.require(&name, &properties);
        let at = self.variables.iter().position(|variable| variable.name == name).unwrap_or_else(|| {
            self.variables.push(Variable {
                name,
                sets: (0..nodes.len()).collect(),
                is_pinned: false,
                is_joined: false,
            });
            self.variables.len() - 1
        });
        let variable = &mut self.variables[at];
        variable.sets.retain(|&set| labels.is_empty() || labels.contains(&nodes[set].member.label));
        variable.is_pinned |= !properties.is_empty();
        Ok(at)
    }

    /// Each set that an edge may be of, with which of its ends is on the left.
    fn ways(&self, edge: &Edge) -> Vec<(&'a EdgeSet, usize)> {
        let (labels, lefts) = (
            &edge.element.labels,
            match edge.direction {
                Direction::Out => 0..1,
                Direction::In => 1..2,
                Direction::Both => 0..2,
            },
        );
        let sets =
            self.shape.edges.iter().filter(|set| labels.is_empty() || labels.contains(&set.member.label));
        sets.flat_map(|set| lefts.clone().map(move |left| (set, left))).collect()
    }

    fn fits(&self, (set, left): (&EdgeSet, usize), nodes: [usize; 2]) -> bool {
        (0..2).all(|side| self.variables[nodes[side]].sets.contains(&set.ends[side ^ left].nodes))
    }

    /// A node without a label can get its table from the edges beside it.
    fn choose_tables(&mut self, edges: &[(Edge, [usize; 2])]) -> Result<(), String> {
        let mut labels = edges.iter().flat_map(|(edge, _)| &edge.element.labels);
        if let Some(unknown) =
            labels.find(|&label| self.shape.edges.iter().all(|set| set.member.label != *label))
        {
            return Err(format!("the graph has no edges with the label {unknown}"));
        }
        // What one edge decides can decide the one before it.
        for (edge, nodes) in
            edges.iter().cycle().take(edges.len() * edges.len()).filter(|(edge, _)| edge.hops.0 > 0)
        {
            let mut ways = self.ways(edge);
            ways.retain(|&way| edge.hops.1 > 1 || self.fits(way, *nodes));
            for (side, &node) in nodes.iter().enumerate() {
                let sets = &mut self.variables[node].sets;
                if sets.len() > 1 {
                    sets.retain(|&at| ways.iter().any(|(set, left)| set.ends[side ^ left].nodes == at));
                }
            }
        }
        match self.variables.iter().find(|variable| variable.sets.len() != 1) {
            Some(Variable { name, .. }) => {
                let name = if name.starts_with('`') { "" } else { name };
                Err(format!("the node ({name}) needs a label that names one table"))
            }
            None => Ok(()),
        }
    }

    fn set_of(&self, node: usize) -> usize {
        self.variables[node].sets.first().copied().unwrap_or(0)
    }

    /// Joins a node's table unless it is joined already, and returns its alias.
    fn join_node(&mut self, node: usize) -> String {
        let alias = identifier(&self.variables[node].name);
        if !std::mem::replace(&mut self.variables[node].is_joined, true) {
            let nodes = &self.shape.nodes[self.set_of(node)];
            self.from.push(format!("{} {alias}", nodes.member.sql_name));
            self.conditions.push(is_node(nodes, &alias));
        }
        alias
    }

    /// Walks lead away from the nodes that are known, of which the first is a pinned one if there is any.
    fn join(&mut self, mut edges: Vec<(Edge, [usize; 2])>) -> Result<(), String> {
        loop {
            let touches =
                |(_, nodes): &(Edge, [usize; 2])| nodes.iter().any(|&node| self.variables[node].is_joined);
            if let Some(next) = edges.iter().position(touches) {
                let (edge, nodes) = edges.remove(next);
                let is_row = edge.element.name.is_some() || !edge.element.properties.is_empty();
                if is_row {
                    self.join_row(edge, nodes)?
                } else {
                    self.join_walks(&edge, nodes)
                }
                continue;
            }
            let left = (0..self.variables.len()).filter(|&node| !self.variables[node].is_joined);
            let Some(start) = left.min_by_key(|&node| !self.variables[node].is_pinned) else { return Ok(()) };
            self.join_node(start);
        }
    }

    fn join_row(&mut self, edge: Edge, nodes: [usize; 2]) -> Result<(), String> {
        let ways = Vec::from_iter(self.ways(&edge).into_iter().filter(|&way| self.fits(way, nodes)));
        let set = ways
            .first()
            .map(|way| way.0)
            .filter(|&set| ways.iter().all(|way| way.0 == set) && edge.hops == (1, 1));
        let set = set
            .ok_or("an edge with a name or properties must be one hop, with a label that names one table")?;
        let name = edge.element.name.unwrap_or_else(|| own_name("edge", self.from.len()));
        if self.is_taken(&name) {
            return Err(format!("the pattern uses the name {name} twice"));
        }
        let (alias, ends) = (identifier(&name), nodes.map(|node| self.join_node(node)));
        self.from.push(format!("{} {alias}", set.member.sql_name));
        let way = |&(_, left): &(_, usize)| {
            all_of((0..2).map(|side| is_end(self.shape, &set.ends[side ^ left], &alias, &ends[side])))
        };
        self.conditions.push(format!("({})", Vec::from_iter(ways.iter().map(way)).join(" OR ")));
        self.require(&name, &edge.element.properties);
        self.edge_names.push(name);
        Ok(())
    }

    fn join_walks(&mut self, edge: &Edge, [left, right]: [usize; 2]) {
        let is_forward = self.variables[left].is_joined;
        let [start, end] = if is_forward { [left, right] } else { [right, left] };
        let direction = match (edge.direction, is_forward) {
            (Direction::Both, _) => "both",
            (Direction::Out, true) | (Direction::In, false) => "out",
            _ => "in",
        };
        let [starts, ends] = [start, end].map(|node| &self.shape.nodes[self.set_of(node)]);
        let parts = Vec::from_iter(
            key_columns(starts, &self.join_node(start)).iter().map(|it| format!("{it}::pg_catalog.text")),
        );
        let id = match &parts[..] {
            [only] => only.clone(),
            _ => format!("pg_catalog.jsonb_build_array({})::pg_catalog.text", parts.join(", ")),
        };
        let labels = match &edge.element.labels[..] {
            [] => "NULL".into(),
            labels => format!("ARRAY[{}]", Vec::from_iter(labels.iter().map(|it| literal(it))).join(", ")),
        };
        let walks = identifier(&own_name("walks", self.from.len()));
        let (graph, (least, most), start_table, end_table) =
            (literal(self.graph), edge.hops, starts.member.table, ends.member.table);
        self.from.push(format!(
            "LATERAL tailrace_graph.walks({graph}, '{start_table}', {id}, '{end_table}', {least}, {most}, '{direction}', {labels}) {walks}"
        ));
        if self.counts_walks {
            let repeats = identifier(&own_name("repeats", self.from.len()));
            self.from
                .push(format!("LATERAL (SELECT pg_catalog.generate_series(1, {walks}.walks)) {repeats}"));
        }
        let keys = key_columns(ends, &self.join_node(end));
        for (at, (key, column)) in keys.iter().zip(&ends.key).enumerate() {
            let part = if keys.len() == 1 {
                format!("{walks}.node_id")
            } else {
                format!("({walks}.node_id::pg_catalog.jsonb ->> {at})")
            };
            self.conditions.push(format!("{key} = {part}::{}", column.type_name));
        }
    }
}

//! Compares every function with petgraph or with SQL on the primary, whose views `nodes` and `edges` hold the graph.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, ensure};
use petgraph::{
    algo::{dijkstra, kosaraju_scc},
    graph::{DiGraph, NodeIndex},
    visit::EdgeRef,
};
use rand::{RngExt, rngs::StdRng, seq::IndexedRandom};
use tailrace_e2e::Session;

const LABELS: [&str; 4] = ["follows", "lives", "road", "visits"];

/// What a call asks for, and the graph that this leaves. A node is `table|id`.
struct Case {
    arguments: String,
    direction: &'static str,
    graph: DiGraph<String, (String, Option<f64>)>,
    by_name: BTreeMap<String, NodeIndex>,
}

impl Case {
    /// `start` passes any filter.
    fn draw(primary: &Session, random: &mut StdRng, start: Option<&str>) -> Result<Self> {
        let direction = start.map_or("both", |_| ["out", "out", "in", "both"][random.random_range(0..4)]);
        let (mut arguments, mut nodes, mut edges) = (String::new(), "true".to_owned(), "true".to_owned());
        if random.random_bool(0.4) {
            let labels = Vec::from_iter(LABELS.sample(random, 2).copied()).join(",");
            arguments += &format!(", labels => '{{{labels}}}'");
            edges = format!("label = ANY ('{{{labels}}}')");
        }
        if random.random_bool(0.3) {
            let age = random.random_range(5..40);
            arguments += &format!(r#", filter => '{{"age": {{"gte": {age}}}}}'"#);
            nodes += &format!(
                " AND (name = '{}' OR name NOT LIKE 'people|%' OR age >= {age})",
                start.unwrap_or("")
            );
        }
        if random.random_bool(0.2) {
            arguments += ", tenant => 'red'";
            nodes += " AND (name NOT LIKE 'people|%' OR team = 'red')";
        }
        let (mut graph, mut by_name) = (DiGraph::new(), BTreeMap::new());
        for name in primary.rows(&format!("SELECT name FROM nodes WHERE {nodes}"))? {
            by_name.insert(name.clone(), graph.add_node(name));
        }
        for edge in primary
            .rows(&format!("SELECT concat(a, ';', b, ';', label, ';', weight) FROM edges WHERE {edges}"))?
        {
            let [a, b, label, weight] = Vec::from_iter(edge.split(';'))[..] else {
                unreachable!("it has four parts")
            };
            let Some((&a, &b)) = by_name.get(a).zip(by_name.get(b)) else { continue };
            for (ends, _) in
                [((a, b), "in"), ((b, a), "out")].into_iter().filter(|(_, unless)| *unless != direction)
            {
                graph.add_edge(ends.0, ends.1, (label.to_owned(), weight.parse().ok()));
            }
        }
        Ok(Self { arguments, direction, graph, by_name })
    }

    fn distances(&self, start: &str, is_weighted: bool) -> BTreeMap<String, f64> {
        let Some(&start) = self.by_name.get(start) else { return BTreeMap::new() };
        let cost = |weight: Option<f64>| if is_weighted { weight.unwrap_or(f64::INFINITY) } else { 1.0 };
        let found = dijkstra(&self.graph, start, None, |edge| cost(edge.weight().1)).into_iter();
        found.filter(|(_, far)| far.is_finite()).map(|(node, far)| (self.graph[node].clone(), far)).collect()
    }

    fn has_edge(&self, [a, b]: [&str; 2], label: &str, weight: Option<f64>) -> bool {
        let mut edges = self.by_name.get(a).into_iter().flat_map(|&a| self.graph.edges(a));
        edges.any(|edge| {
            self.graph[edge.target()] == b
                && edge.weight().0 == label
                && weight.is_none_or(|it| edge.weight().1 == Some(it))
        })
    }
}

fn as_arguments(node: &str) -> String {
    format!("'{}'", node.replace('|', "', '"))
}

/// Returns how many rows the answers had.
pub(super) fn compare(primary: &Session, node: &Session, random: &mut StdRng) -> Result<usize> {
    let (mut names, mut rows) = (primary.rows("SELECT name FROM nodes ORDER BY 1")?, 0);
    names.push("people|-1".into());
    for _ in 0..6 {
        let [start, goal] = [(); 2].map(|()| names[random.random_range(0..names.len())].as_str());
        let case = Case::draw(primary, random, Some(start))?;
        let rest = format!("direction => '{}'{}", case.direction, case.arguments);
        rows += traversal(node, &case, start, random.random_range(0..6), &rest)?;
        let near = Vec::from_iter(case.distances(start, false).into_keys());
        for goal in near.choose(random).map(String::as_str).into_iter().chain([goal]) {
            rows += path(node, &case, [start, goal], &rest, false)?
                + path(node, &case, [start, goal], &rest, true)?;
        }
    }
    Ok(rows + components(node, &Case::draw(primary, random, None)?)? + by_sql(primary, node, random)?)
}

fn traversal(node: &Session, case: &Case, start: &str, depth: u32, rest: &str) -> Result<usize> {
    let call =
        format!("tailrace_graph.traverse('g', {}, {depth}, paths => true, {rest})", as_arguments(start));
    let path = "(SELECT string_agg(concat(l || ';', t, '|', i), ';' ORDER BY n)
                 FROM unnest(path_tables, path_ids, NULL::text || path_labels) WITH ORDINALITY p (t, i, l, n))";
    let mut found = BTreeMap::new();
    let rows =
        node.rows(&format!("SELECT concat(node_table, '|', node_id, '#', depth, '#', {path}) FROM {call}"))?;
    for row in &rows {
        let [name, depth, path] = Vec::from_iter(row.split('#'))[..] else {
            unreachable!("it has three parts")
        };
        let (path, depth) = (Vec::from_iter(path.split(';')), depth.parse::<u32>()?);
        let is_walk = path.windows(3).step_by(2).all(|hop| case.has_edge([hop[0], hop[2]], hop[1], None));
        ensure!(
            is_walk && path.len() as u32 == 2 * depth + 1 && path[0] == start && path.ends_with(&[name]),
            "{call} gives {row}"
        );
        found.insert(name.to_owned(), f64::from(depth));
    }
    let mut wanted = case.distances(start, false);
    wanted.retain(|_, far| *far <= f64::from(depth));
    ensure!(found == wanted && rows.len() == found.len(), "{call} gives {rows:?}, and not {wanted:?}");

    let cut = node.rows(&format!("SELECT depth FROM {}", call.replace("paths => true", "max_rows => 4")))?;
    let mut least = Vec::from_iter(wanted.values().map(f64::to_string));
    least.sort();
    least.truncate(4);
    ensure!(cut == least, "with max_rows, {call} gives the depths {cut:?}");
    Ok(rows.len())
}

fn path(
    node: &Session,
    case: &Case,
    [start, goal]: [&str; 2],
    rest: &str,
    is_weighted: bool,
) -> Result<usize> {
    let (function, weights) = if is_weighted {
        ("weighted_shortest_path", "weight, ';', total_weight")
    } else {
        ("shortest_path", "';', step")
    };
    let call =
        format!("tailrace_graph.{function}('g', {}, {}, {rest})", as_arguments(start), as_arguments(goal));
    let rows = node.rows(&format!(
        "SELECT concat(node_table, '|', node_id, ';', label, ';', {weights}) FROM {call} ORDER BY step"
    ))?;
    let steps = Vec::from_iter(rows.iter().map(|row| Vec::from_iter(row.split(';'))));
    let number = |text: &str| text.parse::<f64>().ok();
    let is_hop = |pair: &[Vec<&str>]| {
        case.has_edge([pair[0][0], pair[1][0]], pair[1][1], number(pair[1][2]))
            && number(pair[1][3])
                == number(pair[0][3]).map(|before| before + number(pair[1][2]).unwrap_or(1.0))
    };
    let found = steps.first().zip(steps.last()).map(|(first, last)| (first[0], last[0], number(last[3])));
    let wanted = case.distances(start, is_weighted).get(goal).map(|&far| (start, goal, Some(far)));
    ensure!(found == wanted && steps.windows(2).all(is_hop), "{call} gives {rows:?}, and not {wanted:?}");
    Ok(rows.len())
}

fn components(node: &Session, case: &Case) -> Result<usize> {
    let query = format!(
        "SELECT string_agg(concat(node_table, '|', node_id), ';') FROM tailrace_graph.connected_components('g'{})
         GROUP BY component, size HAVING count(*) = size ORDER BY component",
        case.arguments
    );
    let found = Vec::from_iter(
        node.rows(&query)?.iter().map(|row| BTreeSet::from_iter(row.split(';').map(String::from))),
    );
    let wanted = kosaraju_scc(&case.graph)
        .into_iter()
        .map(|nodes| nodes.into_iter().map(|node| case.graph[node].clone()).collect());
    ensure!(found.is_sorted_by(|a, b| a.len() >= b.len()), "{query} is not by size");
    ensure!(BTreeSet::from_iter(found.iter().cloned()) == wanted.collect(), "{query} gives {found:?}");
    Ok(found.len())
}

fn by_sql(primary: &Session, node: &Session, random: &mut StdRng) -> Result<usize> {
    let (age, digit) = (random.random_range(0..50), random.random_range(0..10));
    let walks = |seed: &str, most: u32, label: &str| {
        format!(
            "WITH RECURSIVE walks (start, name, hops) AS (
                 SELECT name, name, 0 FROM nodes WHERE {seed}
                 UNION ALL SELECT start, b, hops + 1 FROM walks JOIN edges ON a = walks.name JOIN nodes ON nodes.name = b
                 WHERE hops < {most} AND label LIKE '{label}')"
        )
    };
    let gql = |columns: &str, query: &str| {
        format!("SELECT {columns} FROM tailrace_graph.gql('g', $q${query}$q$, '{{\"age\": {age}}}') r")
    };
    let pairs = [
        (
            format!(
                "SELECT concat(node_table, '|', node_id) FROM tailrace_graph.search('g', 'title', 'T{digit}', 'prefix', false)"
            ),
            format!("SELECT name FROM nodes WHERE title LIKE 't{digit}%'"),
        ),
        (
            format!(
                "SELECT concat(start_table, '|', start_id), concat(node_table, '|', node_id), depth
                     FROM tailrace_graph.traverse_search('g', 'age', '{age}', 2)"
            ),
            walks(&format!("age = {age}"), 2, "%") + "SELECT start, name, min(hops) FROM walks GROUP BY 1, 2",
        ),
        (
            gql(
                "'people|' || (r ->> 'a.id'), 'people|' || (r ->> 'b.id')",
                "MATCH (a {age: $age})-[:follows*1..3]->(b) RETURN a.id, b.id",
            ),
            walks(&format!("age = {age}"), 3, "follows") + "SELECT start, name FROM walks WHERE hops > 0",
        ),
        (
            gql(
                "r ->> 'title', r -> 'n'",
                "MATCH (p:places)<-[]-{1,2}(a:people) WHERE a.age > $age RETURN p.title AS title, count(*) AS n",
            ),
            walks(&format!("age > {age}"), 2, "%")
                + "SELECT title, count(*) FROM walks JOIN nodes USING (name) WHERE name LIKE 'places|%' GROUP BY 1",
        ),
        (
            gql(
                "r -> 'x', r -> 'y', r ->> 'z'",
                "MATCH (a)-[f:follows]-(b)-[:visits]->(h) WHERE f.cost < 1 RETURN a.id AS x, b.id AS y, h.address AS z",
            ),
            "SELECT x.id, y.id, address FROM people x, people y, follows, visits JOIN hosts USING (address)
             WHERE ((a, b) = (x.id, y.id) OR (b, a) = (x.id, y.id)) AND cost < 1 AND person = y.id"
                .into(),
        ),
    ];
    let mut rows = 0;
    for (ours, theirs) in pairs {
        let [mut found, mut wanted] = [node.rows(&ours)?, primary.rows(&theirs)?];
        found.sort();
        wanted.sort();
        ensure!(found == wanted, "{ours} gives {found:?}, and not {wanted:?}");
        rows += found.len();
    }
    Ok(rows)
}

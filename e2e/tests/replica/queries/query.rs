//! A query with its settings and the way in which it is sent.

use rand::{SeedableRng, rngs::StdRng};

use super::{
    dice::Dice,
    draw::{Draw, Parameter},
    nested,
    shapes::{SHAPES, Select},
    survey::Relation,
};

/// Most answers that may be longer are compared by their count and a sum of their rows' hashes, which is quicker.
const LONG_ANSWER: usize = 100;
/// Nested loops over more pairs of rows take too long.
const MOST_PAIRS: usize = 40_000;

/// Each is drawn once in so many queries.
const PLANNER_SETTINGS: [(usize, &str); 10] = [
    (6, "SET work_mem = 64; SET hash_mem_multiplier = 1;"),
    (10, "SET enable_hashagg = off;"),
    (12, "SET enable_sort = off;"),
    (4, "SET enable_indexscan = off;"),
    (12, "SET enable_seqscan = off;"),
    (3, "SET enable_mergejoin = off;"),
    (10, "SET join_collapse_limit = 1;"),
    (4, "SET enable_partitionwise_aggregate = on; SET enable_partitionwise_join = on;"),
    (20, "SET enable_partition_pruning = off;"),
    (10, "SET enable_memoize = off;"),
];

const PARALLEL: &str = "SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; \
                        SET min_parallel_table_scan_size = 0; SET min_parallel_index_scan_size = 0;";

pub struct Query {
    pub shape: &'static str,
    pub select: Select,
    /// They change the answer, so both servers get them.
    pub shared_settings: &'static str,
    pub node_settings: String,
    pub is_hashed: bool,
    pub is_parallel: bool,
    delivery: Delivery,
}

enum Delivery {
    Plain,
    /// With a generic plan, which runs twice.
    Prepared(Vec<Parameter>),
    /// Moved by this much before it is read again.
    Cursor(&'static str, &'static str),
}

impl Query {
    /// The seed and the number alone decide it, so one query can be run without the others.
    pub fn draw(relations: &[Relation], seed: u64, number: u64) -> Self {
        let mut random = StdRng::seed_from_u64(seed.rotate_left(32) ^ number);
        let parameters = random.one_in(8).then(Vec::new);
        let mut draw = Draw { random, relations, outer: vec![], parameters, aliases: 0, pairs: 0 };
        let shape = draw.weighted(&SHAPES, |shape| shape.weight);
        let select = (shape.select)(&mut draw);
        let delivery = match draw.parameters.take() {
            Some(parameters) if !parameters.is_empty() => Delivery::Prepared(parameters),
            _ if select.may_fail || select.rows > 1_000 || !draw.one_in(25) => Delivery::Plain,
            _ if draw.one_in(2) => Delivery::Cursor("MOVE 3 IN c; MOVE ABSOLUTE 0 IN c", "FETCH ALL c"),
            _ => Delivery::Cursor("MOVE ALL IN c", "FETCH BACKWARD ALL c"),
        };
        let must_list =
            select.is_ordered || select.tolerance.is_some() || matches!(delivery, Delivery::Cursor(..));
        // Workers are slow to start.
        let is_parallel = draw.one_in(if shape.name == nested::SHAPE { 2 } else { 80 });
        Self {
            shape: shape.name,
            is_parallel,
            is_hashed: select.rows > LONG_ANSWER && !must_list && (select.rows > 1_000 || !draw.one_in(10)),
            shared_settings: draw.one_of(&[
                "",
                "",
                "SET TimeZone = 'America/New_York';",
                "SET TimeZone = 6;",
            ]),
            node_settings: node_settings(&mut draw, is_parallel),
            select,
            delivery,
        }
    }

    /// The statements, each of which has an answer to compare.
    pub fn statements(&self) -> Vec<String> {
        self.statements_for(&self.text())
    }

    pub fn statements_for(&self, select: &str) -> Vec<String> {
        match &self.delivery {
            Delivery::Plain => vec![select.to_owned()],
            Delivery::Prepared(parameters) => {
                vec![
                    format!("{}; {}", prepare(select, parameters), execute(parameters, 0)),
                    execute(parameters, 1),
                ]
            }
            Delivery::Cursor(moves, fetch) => {
                vec![format!("DECLARE c SCROLL CURSOR FOR {select}; {moves}; {fetch}")]
            }
        }
    }

    pub fn explain(&self, options: &str) -> String {
        let select = self.text();
        match &self.delivery {
            Delivery::Plain => format!("EXPLAIN ({options}) {select}"),
            Delivery::Prepared(parameters) => {
                format!("{}; EXPLAIN ({options}) {}", prepare(&select, parameters), execute(parameters, 0))
            }
            Delivery::Cursor(..) => format!("EXPLAIN ({options}) DECLARE c SCROLL CURSOR FOR {select}"),
        }
    }

    fn text(&self) -> String {
        let sql = &self.select.sql;
        if self.is_hashed {
            format!("SELECT count(*), sum(hashtext(q::text)) FROM ({sql}) q")
        } else {
            sql.clone()
        }
    }
}

fn prepare(select: &str, parameters: &[Parameter]) -> String {
    let types = Vec::from_iter(parameters.iter().map(|parameter| parameter.type_name.as_str()));
    format!(
        "DEALLOCATE ALL; SET plan_cache_mode = force_generic_plan; PREPARE p ({}) AS {select}",
        types.join(", ")
    )
}

fn execute(parameters: &[Parameter], run: usize) -> String {
    format!("EXECUTE p ({})", Vec::from_iter(parameters.iter().map(|it| it.values[run].as_str())).join(", "))
}

fn node_settings(draw: &mut Draw, is_parallel: bool) -> String {
    let mut settings = Vec::from_iter(PLANNER_SETTINGS.map(|(times, setting)| draw.maybe(times, setting)));
    settings.push(match draw.below(10) {
        // Without sorts, the planner would fall back on nested loops.
        0 => "SET enable_hashjoin = off; SET enable_mergejoin = on; SET enable_sort = on; SET enable_nestloop = off;",
        1 | 2 if draw.pairs <= MOST_PAIRS => "SET enable_hashjoin = off; SET enable_mergejoin = off;",
        3 if draw.pairs <= MOST_PAIRS => "SET enable_hashjoin = off; SET enable_material = off;",
        4..6 if draw.pairs <= 10 * MOST_PAIRS => "",
        _ => "SET enable_nestloop = off;",
    });
    if is_parallel {
        settings.push(draw.maybe(2, "SET enable_parallel_append = off;"));
        settings.extend([PARALLEL, draw.maybe(3, "SET parallel_leader_participation = off;")]);
    }
    settings.retain(|setting| !setting.is_empty());
    settings.join(" ")
}

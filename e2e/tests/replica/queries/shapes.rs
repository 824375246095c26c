//! The kinds of query. Each has one right answer.

use super::{
    dice::Dice,
    draw::{Draw, Field, FromItem, canonical},
    joins::Input,
    nested,
    numbers::FLOAT_LIMIT,
    types::{Family, Width},
};

pub struct Shape {
    pub name: &'static str,
    pub weight: usize,
    pub select: fn(&mut Draw) -> Select,
}

pub static SHAPES: [Shape; 12] = [
    Shape { name: "rows", weight: 21, select: |draw| draw.input_to(Draw::rows) },
    Shape { name: "totals", weight: 13, select: |draw| draw.input_to(Draw::totals) },
    Shape { name: "groups", weight: 19, select: |draw| draw.input_to(Draw::groups) },
    Shape { name: "summary", weight: 15, select: |draw| draw.summary() },
    Shape { name: "distinct", weight: 4, select: |draw| draw.input_to(Draw::distinct) },
    Shape { name: "first values", weight: 4, select: |draw| draw.input_to(Draw::first_values) },
    Shape { name: "set operation", weight: 2, select: |draw| draw.set_operation() },
    Shape { name: "correlated", weight: 7, select: |draw| draw.correlated() },
    Shape { name: "recursive", weight: 2, select: |draw| draw.recursive() },
    Shape { name: nested::SHAPE, weight: 3, select: |draw| draw.nested() },
    Shape { name: "float sum", weight: 4, select: |draw| draw.float_sum() },
    Shape { name: "may fail", weight: 9, select: |draw| draw.may_fail() },
];

#[derive(Default)]
pub struct Select {
    pub sql: String,
    /// At most.
    pub rows: usize,
    pub is_ordered: bool,
    pub may_fail: bool,
    /// If the last column is a rounded sum: the same query, with the most that two orders can differ by instead.
    pub tolerance: Option<String>,
}

impl Select {
    pub fn new(sql: String, rows: usize) -> Self {
        Self { sql, rows, ..Self::default() }
    }
}

fn list<T>(items: &[T], text: impl FnMut(&T) -> String) -> String {
    Vec::from_iter(items.iter().map(text)).join(", ")
}

fn most_groups(keys: &[Field], rows: usize) -> usize {
    keys.iter().map(|key| key.column.distinct + 1).product::<usize>().min(rows)
}

impl<'a> Draw<'a> {
    fn input_to(&mut self, shape: fn(&mut Self, &Input<'a>) -> Select) -> Select {
        let input = self.input();
        shape(self, &input)
    }

    /// `keys` must leave no ties between rows that print differently.
    fn ordered(&mut self, select: Select, keys: &[String]) -> Select {
        let directions = ["", "", "", " DESC", " DESC", " NULLS FIRST", " DESC NULLS LAST"];
        let keys = list(keys, |key| format!("{key}{}", self.one_of(&directions)));
        let mut select =
            Select { sql: format!("{} ORDER BY {keys}", select.sql), is_ordered: true, ..select };
        if select.rows > 100 || self.one_in(2) {
            select.rows = self.one_of(&[1, 3, 10, 40]);
            select.sql += &format!(" LIMIT {}{}", select.rows, self.maybe(5, " OFFSET 7"));
        }
        select
    }

    fn rows(&mut self, input: &Input<'a>) -> Select {
        let scope = &input.scope;
        let is_long = input.rows > 2_000;
        let mut outputs = self.several(if is_long { &[0, 1] } else { &[0, 1, 2, 3, 5] }, |draw| {
            let source = &scope[draw.below(scope.len())];
            match draw.below(30) {
                0 if !is_long => source.alias.clone(),
                1 if source.has_tableoid => format!("{}.tableoid", source.alias),
                2 | 3 => draw.number(scope, Width::Float8, 2).sql,
                _ => draw.field(scope).sql,
            }
        });
        let ids = Vec::from_iter(scope.iter().map(|source| source.id().sql));
        if outputs.is_empty() || !self.one_in(4) {
            outputs.splice(..0, ids.clone());
        }
        let select = Select::new(format!("SELECT {} {}", outputs.join(", "), input.sql()), input.rows);
        match self.below(12) {
            0..4 => {
                let keys = self.several(&[0, 1, 1, 2], |draw| draw.field(scope).sql);
                self.ordered(select, &[keys, ids].concat())
            }
            // Which rows pass is open, but not how many.
            4 => {
                Select::new(format!("SELECT count(*) FROM ({} LIMIT {}) cut", select.sql, self.below(300)), 1)
            }
            _ => select,
        }
    }

    fn aggregate(&mut self, scope: &[FromItem<'a>]) -> String {
        let (total, extreme) = (self.one_of(&["sum", "sum", "avg"]), self.one_of(&["min", "max"]));
        let (call, form) = match self.below(40) {
            0..6 => ("count(*)".to_owned(), None),
            6..10 => (format!("count({})", self.field(scope).sql), None),
            10..19 => {
                (format!("{total}({})", self.field_where(scope, |it| it.kind.sums_exactly()).sql), None)
            }
            19..26 => (format!("{total}({})", self.number(scope, Width::Numeric, 2).sql), None),
            26..36 => {
                let Field { sql, column } = self.field_where(scope, |it| it.kind.has_min_and_max());
                match column.kind.family {
                    Family::Text if column.kind.canonical.is_none() && self.one_in(5) => {
                        (format!("{extreme}({sql} COLLATE {})", self.one_of(&["\"C\"", "linguistic"])), None)
                    }
                    _ => (format!("{extreme}({sql})"), column.kind.canonical),
                }
            }
            36..39 => {
                let number = self.number(scope, Width::Float8, 2);
                (format!("{extreme}({})", number.sql), number.canonical())
            }
            _ => (format!("count(DISTINCT {})", self.field(scope).sql), None),
        };
        let filter = if self.one_in(6) {
            format!(" FILTER (WHERE {})", self.condition(scope, 1))
        } else {
            String::new()
        };
        canonical(form, &(call + &filter))
    }

    fn aggregates(&mut self, scope: &[FromItem<'a>]) -> String {
        self.several(&[1, 1, 2, 2, 3, 4], |draw| draw.aggregate(scope)).join(", ")
    }

    fn totals(&mut self, input: &Input<'a>) -> Select {
        Select::new(format!("SELECT {} {}", self.aggregates(&input.scope), input.sql()), 1)
    }

    fn group_keys(&mut self, input: &Input<'a>, counts: &[usize]) -> Vec<Field<'a>> {
        let most = if self.one_in(4) { usize::MAX } else { 60 };
        self.several(counts, |draw| draw.field_where(&input.scope, |column| column.distinct <= most))
    }

    fn groups(&mut self, input: &Input<'a>) -> Select {
        let (scope, fields) = (&input.scope, self.group_keys(input, &[1, 1, 1, 1, 2, 2, 3]));
        let mut keys = Vec::from_iter(fields.iter().map(|field| field.sql.clone()));
        let (mut shown, mut rows) = (list(&fields, Field::canonical), most_groups(&fields, input.rows));
        if self.one_in(12) {
            let key = if scope[0].has_tableoid && self.one_in(2) { "tableoid" } else { "id % 3" };
            keys.push(format!("{}.{key}", scope[0].alias));
            (shown, rows) = (format!("{shown}, {}.{key}", scope[0].alias), rows * 3);
        }
        let rolls_up = self.one_in(25);
        let grouping = if rolls_up { format!("ROLLUP ({})", keys.join(", ")) } else { keys.join(", ") };
        let mut sql =
            format!("SELECT {shown}, {} {} GROUP BY {grouping}", self.aggregates(scope), input.sql());
        if self.one_in(6) {
            let measure = match self.below(2) {
                0 => "count(*)".to_owned(),
                _ => format!("sum({})", self.number(scope, Width::Numeric, 1).sql),
            };
            sql += &format!(" HAVING {measure} {} {}", self.operator(), self.below(20));
        }
        if rolls_up || !self.one_in(4) {
            return Select::new(sql, rows);
        }
        if self.one_in(2) {
            keys.insert(0, "count(*)".to_owned());
        }
        self.ordered(Select::new(sql, rows), &keys)
    }

    /// Aggregates of one table, with nothing in them that a node would have to leave to PostgreSQL.
    fn summary(&mut self) -> Select {
        let relation = self.relation(usize::MAX);
        let scope = [self.table(relation)];
        let ordinal = |draw: &mut Self| {
            draw.field_where(&scope, |it| matches!(it.kind.family, Family::Number | Family::Time))
        };
        let test = |draw: &mut Self| {
            let Field { sql, column } = ordinal(draw);
            let values = [(); 2].map(|()| format!("{}::{}", draw.literal(column), column.kind.base));
            format!("{sql} {} {}", draw.operator(), draw.supply(column.kind.base, values))
        };
        let aggregates = self.several(&[1, 2, 2, 3], |draw| {
            let (total, field) = (draw.one_of(&["sum", "sum", "avg"]), ordinal(draw));
            let (call, form) = match draw.below(8) {
                0 => (format!("count({})", draw.field(&scope).sql), None),
                1..4 => {
                    (format!("{total}({})", draw.field_where(&scope, |it| it.kind.sums_exactly()).sql), None)
                }
                4 | 5 => (format!("{total}({})", draw.number(&scope, Width::Numeric, 1).sql), None),
                _ => {
                    (format!("{}({})", draw.one_of(&["min", "max"]), field.sql), field.column.kind.canonical)
                }
            };
            let filter =
                if draw.one_in(5) { format!(" FILTER (WHERE {})", test(draw)) } else { String::new() };
            canonical(form, &(call + &filter))
        });
        let mut sql = format!("count(*), {} FROM {}", aggregates.join(", "), scope[0].sql);
        if self.one_in(2) {
            sql += &format!(" WHERE {}", test(self));
        }
        let keys = self.several(&[0, 1, 1, 2], |draw| draw.field_where(&scope, |it| it.distinct <= 15));
        if !keys.is_empty() {
            sql = format!(
                "{}, {sql} GROUP BY {}",
                list(&keys, Field::canonical),
                list(&keys, |key| key.sql.clone())
            );
        }
        Select::new(format!("SELECT {sql}"), most_groups(&keys, relation.rows))
    }

    fn distinct(&mut self, input: &Input<'a>) -> Select {
        let keys = self.group_keys(input, &[1, 1, 2]);
        let mut names = (0..).map(|at| format!("key{at}"));
        let named = Vec::from_iter(keys.iter().zip(&mut names));
        let inner = list(&named, |(key, name)| format!("{} AS {name}", key.sql));
        let shown = list(&named, |(key, name)| canonical(key.column.kind.canonical, name));
        Select::new(
            format!("SELECT {shown} FROM (SELECT DISTINCT {inner} {}) d", input.sql()),
            most_groups(&keys, input.rows),
        )
    }

    /// Without `id` among the keys, an index alone can give the order.
    fn first_values(&mut self, input: &Input<'a>) -> Select {
        let keys = self.several(&[1, 1, 2], |draw| draw.field(&input.scope));
        let select =
            Select::new(format!("SELECT {} {}", list(&keys, Field::canonical), input.sql()), input.rows);
        self.ordered(select, &Vec::from_iter(keys.into_iter().map(|key| key.sql)))
    }

    fn set_operation(&mut self) -> Select {
        let [left, right] = [(); 2].map(|()| self.joined(1, 5_000));
        let [first, second] = [&left, &right].map(|input| {
            format!(
                "SELECT {} {}",
                self.field_where(&input.scope, |it| it.kind.is_integer()).sql,
                input.sql()
            )
        });
        let operation =
            self.one_of(&["UNION", "UNION ALL", "INTERSECT", "INTERSECT ALL", "EXCEPT", "EXCEPT ALL"]);
        Select::new(format!("{first} {operation} {second}"), left.rows + right.rows)
    }

    /// Scans, joins and aggregates that start again for each of a few rows, with other values.
    fn correlated(&mut self) -> Select {
        let relation = self.relation(1_000);
        let (outer, first) = (self.table(relation), self.below(relation.rows + 1));
        let id = outer.id().sql;
        let few = format!("WHERE {id} BETWEEN {first} AND {}", first + 3);
        self.outer = vec![outer.clone()];
        let tables = self.one_of(&[1, 2, 2]);
        let mut input = self.joined(tables, 1_000);
        input.conditions.truncate(1);
        let integer = self.field_where(&input.scope, |it| it.kind.is_integer()).sql;
        let bound =
            self.one_of(&["# % 4 * 9", "# % 2 * 200", "nullif(# % 3, 1) * 30", "#"]).replace('#', &id);
        input.conditions.push(format!("{integer} {} {bound}", self.operator()));
        self.pairs *= 4;
        let from = &outer.sql;
        let select = match self.below(6) {
            0 | 1 => {
                let aggregate = self.aggregate(&input.scope);
                Select::new(format!("SELECT {id}, (SELECT {aggregate} {}) FROM {from} {few}", input.sql()), 4)
            }
            2 => Select::new(
                format!("SELECT {id}, EXISTS (SELECT {} OFFSET 2) FROM {from} {few}", input.sql()),
                4,
            ),
            choice => {
                let inner = if choice == 3 { self.rows(&input) } else { self.groups(&input) };
                let join = format!("{}JOIN LATERAL ({}) l ON true", self.maybe(2, "LEFT "), inner.sql);
                Select::new(format!("SELECT {id}, l.* FROM {from} {join} {few}"), 4 * inner.rows)
            }
        };
        self.outer.clear();
        select
    }

    /// Each step joins the table to other keys.
    fn recursive(&mut self) -> Select {
        let mut input = self.joined(1, 5_000);
        input.conditions.truncate(1);
        let [from, to] =
            [(); 2].map(|()| self.field_where(&input.scope, |it| it.kind.is_integer() && it.commonest < 30));
        self.pairs += input.rows * input.rows;
        let sql = format!(
            "WITH RECURSIVE walk (place, depth) AS (SELECT generate_series(1::int8, {}), 0 UNION \
             SELECT target, depth + 1 FROM walk JOIN (SELECT {} AS origin, {} AS target {}) step ON origin = place \
             WHERE depth < 4) TABLE walk",
            1 + self.below(20),
            from.sql,
            to.sql,
            input.sql()
        );
        Select::new(sql, input.rows)
    }

    /// In any order, a sum of n floats is within (n - 1) * epsilon / 2 * sum(|x|) of the true one.
    fn float_sum(&mut self) -> Select {
        let input = self.input();
        let Some(Field { sql: mut value, column }) = self.find(&input.scope, |it| {
            it.kind.width().is_some_and(Width::is_float) && it.magnitude <= FLOAT_LIMIT
        }) else {
            return self.totals(&input);
        };
        let mut is_single = column.kind.width() == Some(Width::Float4);
        if self.one_in(3) {
            (value, is_single) = (format!("{value} * 0.1::float8 + {}", input.scope[0].id().sql), false);
        }
        let magnitudes = format!("sum(abs({value})::float8)");
        let (total, tolerance) = match self.below(3) {
            // An average is summed in double precision.
            0 => ("avg", format!("{magnitudes} * {:e}", f64::EPSILON)),
            _ => {
                let epsilon = if is_single { f32::EPSILON.into() } else { f64::EPSILON };
                ("sum", format!("{magnitudes} * count({value}) * {epsilon:e}"))
            }
        };
        let keys = self.several(&[0, 1], |draw| draw.find(&input.scope, |column| column.distinct <= 60));
        let (shown, grouping) = match keys.into_iter().flatten().next() {
            Some(key) => (format!("{}, ", key.canonical()), format!(" GROUP BY {}", key.sql)),
            None => Default::default(),
        };
        let with = |last: &str| format!("SELECT {shown}count(*), {last} {}{grouping}", input.sql());
        Select { tolerance: Some(with(&tolerance)), ..Select::new(with(&format!("{total}({value})")), 61) }
    }
}

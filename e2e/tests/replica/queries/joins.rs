//! FROM and WHERE: tables, joins and subqueries, with a bound on the rows that they give.

use super::{
    dice::Dice,
    draw::{Draw, Field, FromItem},
    survey::{Column, Relation},
    types::Family,
};

/// No join gives more than about this many rows beyond those of its tables.
const MOST_MATCHES: usize = 4_000;

const JOINS: [&str; 8] =
    ["JOIN", "JOIN", "JOIN", "JOIN", "LEFT JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN"];

pub struct Input<'a> {
    from: String,
    pub conditions: Vec<String>,
    pub scope: Vec<FromItem<'a>>,
    /// At most.
    pub rows: usize,
}

impl Input<'_> {
    pub fn sql(&self) -> String {
        let keyword = if self.conditions.is_empty() { "" } else { " WHERE " };
        format!("FROM {}{keyword}{}", self.from, self.conditions.join(" AND "))
    }
}

impl<'a> Draw<'a> {
    pub fn relation(&mut self, most_rows: usize) -> &'a Relation {
        let relations = self.relations;
        self.weighted(relations, |relation| if relation.rows <= most_rows { relation.weight } else { 0 })
    }

    pub fn table(&mut self, relation: &'a Relation) -> FromItem<'a> {
        self.aliases += 1;
        let alias = format!("t{}", self.aliases);
        let only = if relation.name == "elder" { self.maybe(5, "ONLY ") } else { "" };
        FromItem {
            sql: format!("{only}{} {alias}", relation.name),
            alias,
            relation,
            has_tableoid: !relation.is_view,
        }
    }

    /// A table, or some of its rows behind a step that no filter or key from above may pass.
    fn source(&mut self, most_rows: usize) -> FromItem<'a> {
        let relation = self.relation(most_rows);
        let table = self.table(relation);
        if relation.rows > 1_000 || !self.one_in(8) {
            return table;
        }
        let outer = std::mem::take(&mut self.outer);
        let rows = self.filtered(table.clone()).sql();
        self.outer = outer;
        let query = match self.below(5) {
            0 => format!("SELECT * {rows} ORDER BY id DESC LIMIT {}", 1 + self.below(200)),
            1 => format!("SELECT DISTINCT ON (k) * {rows} ORDER BY k, id"),
            2 => format!(
                "SELECT * FROM (SELECT *, rank() OVER (PARTITION BY k ORDER BY id) {rows}) r WHERE rank < 3"
            ),
            3 => format!("WITH kept AS MATERIALIZED (SELECT * {rows}) TABLE kept"),
            _ => format!(
                "SELECT * FROM {} WHERE id < 90 UNION ALL SELECT * FROM (SELECT * {rows}) r WHERE id >= 90",
                relation.name
            ),
        };
        FromItem { sql: format!("({query}) {}", table.alias), has_tableoid: false, ..table }
    }

    pub fn filtered(&mut self, source: FromItem<'a>) -> Input<'a> {
        let (from, rows, scope) = (source.sql.clone(), source.relation.rows, vec![source]);
        Input { from, conditions: self.conditions(&scope), scope, rows }
    }

    pub fn input(&mut self) -> Input<'a> {
        let tables = self.one_of(&[1, 1, 1, 1, 1, 1, 1, 2, 2, 2, 3]);
        let mut input = self.joined(tables, usize::MAX);
        if self.one_in(8) {
            let condition = self.subquery(&input);
            input.conditions.push(condition);
        }
        input
    }

    pub fn joined(&mut self, tables: usize, most_rows: usize) -> Input<'a> {
        let first = self.source(most_rows);
        let mut input = self.filtered(first);
        for _ in 1..tables {
            // Conditions on every table would leave few answers with rows.
            input.conditions.truncate(1);
            let next = self.source(most_rows);
            let (left, right) = self.keys(&input, &next);
            let mut on = vec![format!("{} = {}", left.sql, right.sql)];
            if self.one_in(12) {
                let (left, right) = self.keys(&input, &next);
                on.push(format!("{} {} {}", left.sql, self.one_of(&["=", "<=", "<>"]), right.sql));
            }
            input.rows = input.rows * right.column.commonest + next.relation.rows;
            input.from += &format!(" {} {}", self.one_of(&JOINS), next.sql);
            input.scope.push(next);
            let last = &input.scope[input.scope.len() - 1..];
            match self.below(6) {
                0 => on.push(self.condition(&input.scope, 1)),
                1 | 2 => on.push(self.condition(last, 1)),
                3 | 4 => input.conditions.extend(self.conditions(last).into_iter().take(1)),
                _ => {}
            }
            input.from += &format!(" ON {}", on.join(" AND "));
        }
        input
    }

    /// Two columns to equate, mostly integers or dates.
    pub fn keys(&mut self, input: &Input<'a>, next: &FromItem<'a>) -> (Field<'a>, Field<'a>) {
        self.pairs += input.rows * next.relation.rows;
        for _ in 0..6 {
            let choice = self.below(10);
            let left = self.field_where(&input.scope, |column| match choice {
                0..6 => column.kind.is_integer(),
                6..8 => column.kind.base == "date",
                _ => true,
            });
            let (kind, crosses) = (left.column.kind, self.one_in(6));
            let matches = |other: &Column| match kind.family {
                Family::Number | Family::Time if crosses => other.kind.family == kind.family,
                Family::Number if kind.is_integer() => other.kind.is_integer(),
                Family::Number => other.kind.base == kind.base,
                _ => other.kind.declared == kind.declared,
            };
            let is_small = |other: &Column| input.rows * (other.commonest - 1) <= MOST_MATCHES;
            if let Some(right) =
                self.find(std::slice::from_ref(next), |other| matches(other) && is_small(other))
            {
                return (left, right);
            }
        }
        (self.field_where(&input.scope, |column| column.kind.is_integer()), next.id())
    }

    fn subquery(&mut self, input: &Input<'a>) -> String {
        let tables = self.one_of(&[1, 1, 1, 2]);
        let mut inner = self.joined(tables, 5_000);
        inner.conditions.truncate(1);
        let (left, right) = self.keys(input, &inner.scope[0]);
        let not = self.maybe(3, "NOT ");
        match self.below(5) {
            0 | 1 => format!("{} {not}IN (SELECT {} {})", left.sql, right.sql, inner.sql()),
            2 if right.column.kind.has_min_and_max() => {
                let extreme = self.one_of(&["min", "max"]);
                format!("{} {} (SELECT {extreme}({}) {})", left.sql, self.operator(), right.sql, inner.sql())
            }
            _ => {
                inner.conditions.push(format!("{} = {}", right.sql, left.sql));
                format!("{not}EXISTS (SELECT {})", inner.sql())
            }
        }
    }
}

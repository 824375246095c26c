//! Conditions that cannot fail on any row that the query may see.

use super::{
    dice::Dice,
    draw::{Draw, Field, FromItem},
    types::{Family, Width, quoted},
};

const OPERATORS: [&str; 9] = ["=", "<>", "<>", "<", "<=", "<=", ">", ">=", ">="];
const COLLATIONS: [&str; 4] = ["\"C\"", "\"default\"", "linguistic", "any_case"];
/// Each fails on a hidden row, and on no other.
const TRAPS: [&str; 5] = ["# + 1", "# * #", "#::int2", "(-2 - #)", "1000 / (# - 2147483647)"];

impl<'a> Draw<'a> {
    pub fn operator(&mut self) -> &'static str {
        self.one_of(&OPERATORS)
    }

    /// To be joined by AND.
    pub fn conditions(&mut self, scope: &[FromItem<'a>]) -> Vec<String> {
        let mut conditions = self.several(&[0, 1, 1, 1, 1, 2, 2, 3], |draw| draw.condition(scope, 2));
        for source in scope.iter().filter(|source| source.relation.hides_rows) {
            if self.one_in(2) {
                let trap = self.one_of(&TRAPS).replace('#', &format!("{}.secret", source.alias));
                conditions.insert(0, format!("{trap} {} 50", self.one_of(&["<", "<>"])));
            }
        }
        conditions
    }

    pub fn condition(&mut self, scope: &[FromItem<'a>], depth: usize) -> String {
        let choice = if depth == 0 { usize::MAX } else { self.below(24) };
        let mut part = || self.condition(scope, depth - 1);
        match choice {
            0..3 => format!("({} OR {})", part(), part()),
            3 => format!("({} OR {} AND {})", part(), part(), part()),
            4 => format!("NOT ({} AND {})", part(), part()),
            5 => format!("NOT ({})", part()),
            6 => format!("CASE WHEN {} THEN {} ELSE {} END", part(), part(), part()),
            7 => format!(
                "({}) IS {}",
                part(),
                self.one_of(&["NOT TRUE", "NOT FALSE", "NULL", "NOT NULL", "TRUE"])
            ),
            _ => self.test(scope),
        }
    }

    /// Of a column with a constant.
    pub fn comparison(&mut self, scope: &[FromItem<'a>]) -> String {
        let field = self.field(scope);
        self.compare(&field)
    }

    fn compare(&mut self, field: &Field<'a>) -> String {
        let (column, operator, constant) =
            (self.collated(field), self.operator(), self.constant(field.column));
        if self.one_in(5) {
            format!("{constant} {operator} {column}")
        } else {
            format!("{column} {operator} {constant}")
        }
    }

    fn collated(&mut self, field: &Field) -> String {
        let sql = &field.sql;
        match self.below(12) {
            // Its hash function ignores the collation, so a plan could change the answer.
            _ if field.column.kind.family != Family::Text || field.column.kind.base == "citext" => {
                sql.clone()
            }
            0 | 1 => format!("({sql} COLLATE {})", self.one_of(&COLLATIONS)),
            _ => sql.clone(),
        }
    }

    fn test(&mut self, scope: &[FromItem<'a>]) -> String {
        let field = self.field(scope);
        let (sql, column, not) = (&field.sql, field.column, self.maybe(3, "NOT "));
        match (self.below(40), column.kind.family) {
            (0..3, _) => format!("{sql} IS {}NULL", self.maybe(2, "NOT ")),
            (3..8, _) => self.membership(&field),
            (8..10, _) => {
                format!(
                    "{sql} {not}BETWEEN SYMMETRIC {} AND {}",
                    self.constant(column),
                    self.constant(column)
                )
            }
            (10..13, _) => self.two_columns(scope, &field),
            (13..18, _) => {
                let (left, right) =
                    (self.number(scope, Width::Float8, 2), self.operand(scope, Width::Float8, 1));
                format!("{} {} {}", left.sql, self.operator(), right.sql)
            }
            (18, _) => format!("{} % {} <> 1", scope[0].id().sql, 2 + self.below(5)),
            (19, _) => format!("{sql} IS {not}DISTINCT FROM {}", self.constant(column)),
            (20, _) => format!(
                "{not}{}",
                self.find(scope, |it| it.kind.base == "bool").map_or("true".into(), |it| it.sql)
            ),
            (21..36, Family::Bool) => format!("{not}{sql}"),
            (21..31, Family::Text) => self.like(&field),
            (21..26, _) if column.kind.base == "bytea" => {
                format!("{sql} {not}LIKE '{}'", self.one_of(&["a%", "__", "_", "%b%", "%\\251%", "a\\\\%b%"]))
            }
            _ => self.compare(&field),
        }
    }

    fn membership(&mut self, field: &Field<'a>) -> String {
        let (sql, kind) = (self.collated(field), field.column.kind);
        // From nine on, PostgreSQL hashes the list.
        let mut list = |counts| self.several(counts, |draw| draw.literal(field.column)).join(", ");
        let (plain, arrays) = (list(&[1, 2, 3, 5, 12]), [list(&[0, 1, 2, 3, 4, 12]), list(&[1, 3])]);
        if self.one_in(2) {
            return format!("{sql} {}IN ({plain})", self.maybe(3, "NOT "));
        }
        let element = match kind.width() {
            Some(width) if self.one_in(4) => {
                width.max(self.one_of(&[Width::Int8, Width::Numeric, Width::Float8])).name()
            }
            _ => kind.base,
        };
        let array = match self.below(30) {
            0 => format!("NULL::{element}[]"),
            _ => {
                self.supply(&format!("{element}[]"), arrays.map(|list| format!("ARRAY[{list}]::{element}[]")))
            }
        };
        let test = self
            .one_of(&["= ANY", "= ANY", "= ANY", "<> ALL", "<> ALL", "<> ANY", "= ALL", "< ANY", ">= ALL"]);
        format!("{sql} {test} ({array})")
    }

    fn two_columns(&mut self, scope: &[FromItem<'a>], left: &Field<'a>) -> String {
        let kind = left.column.kind;
        let right = self.find(scope, |other| match kind.family {
            Family::Other => other.kind.base == kind.base,
            family => other.kind.family == family && (other.kind.base == "citext") == (kind.base == "citext"),
        });
        let Some(right) = right else { return self.compare(left) };
        let collation = match kind.family {
            Family::Text if right.column.kind.declared != kind.declared => {
                format!(" COLLATE {}", self.one_of(&COLLATIONS))
            }
            _ => String::new(),
        };
        format!("{} {} {}{collation}", left.sql, self.operator(), right.sql)
    }

    fn like(&mut self, field: &Field<'a>) -> String {
        let collation = if field.column.kind.is_nondeterministic() { " COLLATE \"C\"" } else { "" };
        let (escape, clause) = if self.one_in(8) { ('!', " ESCAPE '!'") } else { ('\\', "") };
        let patterns = [(); 2].map(|()| {
            let text =
                if self.one_in(6) { self.one_of(field.column.kind.edges) } else { self.sample(field.column) };
            format!("{}::text", quoted(&self.pattern(text, escape)))
        });
        let (not, verb) = (self.maybe(3, "NOT "), if self.one_in(10) { "ILIKE" } else { "LIKE" });
        format!("{}{collation} {not}{verb} {}{clause}", field.sql, self.supply("text", patterns))
    }

    /// One that mostly matches the text.
    fn pattern(&mut self, text: &str, escape: char) -> String {
        let letters = Vec::from_iter(text.chars());
        let start = if self.one_in(2) { 0 } else { self.below(letters.len() + 1) };
        let end = if self.one_in(3) { letters.len() } else { start + self.below(letters.len() - start + 1) };
        let mut pattern = String::from(if start > 0 { "%" } else { self.maybe(6, "%") });
        let is_plain = self.one_in(2);
        for &letter in letters[start..end].iter().take(40) {
            match if is_plain { usize::MAX } else { self.below(10) } {
                0 | 1 => pattern.push('_'),
                2 => pattern.push('%'),
                3 => pattern.extend([escape, letter]),
                _ if ['%', '_', escape].contains(&letter) => pattern.extend([escape, letter]),
                _ => pattern.push(letter),
            }
        }
        pattern + if end < letters.len() { "%" } else { self.one_of(&["", "", "", "%", "_", " %"]) }
    }
}

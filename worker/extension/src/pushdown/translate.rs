//! Translates PostgreSQL's expressions into ones on columns. `None` means that only PostgreSQL is exact.

use pgrx::pg_sys::{self, Oid};
use tailrace_compute::{Comparison, Expression, Kind, Operator, Pattern, Predicate, TextTest};
use tailrace_model::{Class, Encoding, TableSchema};

use super::{
    class,
    parameters::{ParameterSource, Usage},
};
use crate::{
    collation,
    expression::{Expr, OperatorCall},
    nodes, process, syscache,
};

/// Bounds the recursion, here and in evaluation.
const MAX_DEPTH: usize = 48;

/// A column's position in the schema, and how it is stored.
pub(super) type Stored = (usize, Encoding);

/// Finds a column by its number, unless it is generated, and so not stored for every row.
pub(super) fn stored(schema: &TableSchema, number: i16) -> Option<Stored> {
    let at = schema.position(number).filter(|&at| !schema.columns[at].generated)?;
    Some((at, schema.columns[at].encoding))
}

pub(super) struct Translator<'a> {
    resolve: &'a dyn Fn(&pg_sys::Var) -> Option<Stored>,
    depth: usize,
    pub(super) sources: Vec<ParameterSource>,
    pub(super) columns: Vec<usize>,
    /// Whether PostgreSQL's form of what was translated can raise an error.
    pub(super) may_fail: bool,
}

impl<'a> Translator<'a> {
    pub(super) fn new(resolve: &'a dyn Fn(&pg_sys::Var) -> Option<Stored>) -> Self {
        Self { resolve, depth: 0, sources: Vec::new(), columns: Vec::new(), may_fail: false }
    }

    /// Translates a condition into what is true where it is, or where it is false if `is_negated`.
    pub(super) fn predicate(&mut self, node: Expr<'_>, is_negated: bool) -> Option<Predicate> {
        self.deeper(|this| {
            if let Some((operator, mut parts)) = node.as_boolean() {
                if operator == pg_sys::BoolExprType::NOT_EXPR {
                    return this.predicate(parts.next()?, !is_negated);
                }
                let parts = parts.map(|part| this.predicate(part, is_negated)).collect::<Option<_>>()?;
                let needs_all = (operator == pg_sys::BoolExprType::AND_EXPR) != is_negated;
                return Some(if needs_all { Predicate::All(parts) } else { Predicate::Any(parts) });
            }
            if !is_constant(node) {
                if let Some(call) = node.as_operator() {
                    return this.comparison(call, is_negated);
                }
                if let Some((call, is_any)) = node.as_array_operator() {
                    return this.membership(call, is_any, is_negated);
                }
                if let Some((test, subject)) = node.as_null_test().filter(|(test, _)| !test.argisrow) {
                    let is_negated = is_negated != (test.nulltesttype == pg_sys::NullTestType::IS_NOT_NULL);
                    return Some(Predicate::IsNull { column: this.any_column(subject)?.0, is_negated });
                }
            }
            let sides = [this.number(node, Class::Bool)?, Expression::Integer((!is_negated).into())];
            Some(Predicate::Compare(Comparison::Equal, Kind::of(Class::Bool)?, sides))
        })
    }

    fn comparison(&mut self, call: OperatorCall<'_>, is_negated: bool) -> Option<Predicate> {
        let ((name, mut classes), mut sides) = (class::of_operator(call.operator)?, call.sides);
        let mut how = match &name[..] {
            b"<" => Comparison::Less,
            b"<=" => Comparison::AtMost,
            b"=" => Comparison::Equal,
            b">=" => Comparison::AtLeast,
            b">" => Comparison::Greater,
            b"<>" => Comparison::Unequal,
            b"~~" | b"!~~" if classes[1] == Class::Text && process::database_is_utf8() => {
                // LIKE sees the padding.
                let is_negated = is_negated != (name == b"!~~");
                return self.text(TextTest::Like, sides, Class::Text, call.collation, is_negated);
            }
            _ => return None,
        };
        if is_negated {
            how = how.negated();
        }
        if is_constant(sides[0]) {
            (how, sides, classes) = (how.mirrored(), [sides[1], sides[0]], [classes[1], classes[0]]);
        }
        let Some(kind) = Kind::of(classes[0]) else {
            let class = Some(classes[0]).filter(|&class| class == classes[1])?;
            return self.text(TextTest::Compare(how), sides, class, call.collation, false);
        };
        let usage = match classes {
            [left, right] if left.compares_with(right) => Usage::Value,
            [Class::Date, Class::Timestamp] | [Class::Timestamp, Class::Date] => Usage::OtherCalendarUnit,
            _ => return None,
        };
        let left = self.number(sides[0], classes[0])?;
        let right = match self.parameter(sides[1], classes[1], usage) {
            Some(number) => Expression::Parameter(number),
            None => self.number(sides[1], classes[1]).filter(|_| matches!(usage, Usage::Value))?,
        };
        Some(Predicate::Compare(how, kind, [left, right]))
    }

    fn membership(&mut self, call: OperatorCall<'_>, is_any: bool, is_negated: bool) -> Option<Predicate> {
        let (name, [class, listed]) = class::of_operator(call.operator)?;
        let is_negated = match (&name[..], is_any) {
            _ if !class.compares_with(listed) => return None,
            (b"=", true) => is_negated,
            (b"<>", false) => !is_negated,
            _ => return None,
        };
        let Some(kind) = Kind::of(class) else {
            return self.text(TextTest::In, call.sides, class, call.collation, is_negated);
        };
        let value = self.number(call.sides[0], class)?;
        Some(Predicate::In {
            value,
            kind,
            list: self.parameter(call.sides[1], listed, Usage::List)?,
            is_negated,
        })
    }

    fn text(
        &mut self,
        test: TextTest,
        [mut subject, other]: [Expr<'_>; 2],
        class: Class,
        collation: Oid,
        is_negated: bool,
    ) -> Option<Predicate> {
        let (usage, is_exact) = match test {
            TextTest::Like => {
                (Usage::Pattern, collation != pg_sys::InvalidOid && collation::equates_by_bytes(collation))
            }
            TextTest::In => (Usage::List, collation::equates_by_bytes(collation)),
            TextTest::Compare(Comparison::Equal | Comparison::Unequal) => {
                (Usage::Value, collation::equates_by_bytes(collation))
            }
            TextTest::Compare(_) => {
                (Usage::Value, collation == pg_sys::InvalidOid || collation::sorts_by_bytes(collation))
            }
        };
        // Text without a collation, as when two conflict, is an error.
        if !is_exact || (collation == pg_sys::InvalidOid && class.encoding() == Encoding::String) {
            return None;
        }
        let mut is_padded = class == Class::Padded;
        if let Some((pg_sys::F_TEXT_BPCHAR, padded)) = subject.without_relabeling().as_unary_call() {
            (subject, is_padded) = (padded, true);
        }
        let column = self.column(subject, class)?;
        Some(Predicate::Text {
            column,
            is_padded,
            test,
            parameter: self.parameter(other, class, usage)?,
            is_negated,
        })
    }

    /// Translates an expression of a class whose values are numbers.
    pub(super) fn number(&mut self, node: Expr<'_>, class: Class) -> Option<Expression> {
        self.deeper(|this| {
            if let Some(number) = this.parameter(node, class, Usage::Value) {
                return Some(Expression::Parameter(number));
            }
            if let Some(at) = this.column(node, class) {
                return Some(if class == Class::Real {
                    Expression::RealColumn(at)
                } else {
                    Expression::Column(at)
                });
            }
            let node = node.without_relabeling();
            if class::of_type(node.type_oid()) != Some(class) {
                return None;
            }
            if let Some(call) = node.as_operator() {
                return this.arithmetic(call, class);
            }
            if let Some((branches, otherwise)) = node.as_searched_case() {
                return this.case(&branches, otherwise, class);
            }
            let (function, argument) = node.as_unary_call()?;
            let argument = this.number(argument, class::of_type(argument.type_oid())?)?;
            use pg_sys::{
                F_FLOAT8_FLOAT4, F_FLOAT8_INT2, F_FLOAT8_INT4, F_FLOAT8_INT8, F_INT4_INT2, F_INT8_INT2,
                F_INT8_INT4, F_NUMERIC_INT2, F_NUMERIC_INT4, F_NUMERIC_INT8,
            };
            match function {
                F_INT4_INT2 | F_INT8_INT2 | F_INT8_INT4 | F_FLOAT8_FLOAT4 => Some(argument),
                F_NUMERIC_INT2 | F_NUMERIC_INT4 | F_NUMERIC_INT8 => Some(argument),
                F_FLOAT8_INT2 | F_FLOAT8_INT4 | F_FLOAT8_INT8 => {
                    Some(Expression::IntegerToFloat(argument.into()))
                }
                _ => None,
            }
        })
    }

    fn arithmetic(&mut self, call: OperatorCall<'_>, result: Class) -> Option<Expression> {
        let (name, classes) = class::of_operator(call.operator)?;
        let operator = match (&name[..], result) {
            _ if !classes.iter().all(|class| class.compares_with(result)) => return None,
            (b"+", Class::Integer(_) | Class::Numeric | Class::Double) => Operator::Add,
            (b"-", Class::Integer(_) | Class::Numeric | Class::Double) => Operator::Subtract,
            (b"*", Class::Integer(_) | Class::Numeric | Class::Double) => Operator::Multiply,
            (b"/", Class::Integer(_)) => Operator::Divide,
            (b"%", Class::Integer(_)) => Operator::Remainder,
            _ => return None,
        };
        self.may_fail = true;
        let sides = [self.number(call.sides[0], classes[0])?, self.number(call.sides[1], classes[1])?];
        Some(Expression::Arithmetic(operator, Kind::of(result)?, sides.into()))
    }

    fn case(&mut self, branches: &[[Expr<'_>; 2]], otherwise: Expr<'_>, class: Class) -> Option<Expression> {
        self.deeper(|this| {
            let Some((&[when, then], others)) = branches.split_first() else {
                return this.number(otherwise, class);
            };
            let condition = this.predicate(when, false)?;
            let results = [this.number(then, class)?, this.case(others, otherwise, class)?];
            Some(Expression::Case(condition.into(), results.into()))
        })
    }

    /// Translates a stored column of any type.
    pub(super) fn any_column(&mut self, node: Expr<'_>) -> Option<Stored> {
        (self.resolve)(node.as_column()?).inspect(|(at, _)| self.columns.push(*at))
    }

    /// Translates a column that is stored as the class is. Relabeling can give it the class of a type that is stored
    /// otherwise, as with `citext` or `oid`.
    fn column(&mut self, node: Expr<'_>, class: Class) -> Option<usize> {
        let (at, encoding) = self.any_column(node)?;
        let own = class::of_type(syscache::base_type(node.without_relabeling().type_oid()))?;
        (encoding == class.encoding() && encoding == own.encoding()).then_some(at)
    }

    /// Makes a parameter of an expression that is the same for all rows, and returns its number.
    fn parameter(&mut self, expression: Expr<'_>, class: Class, usage: Usage) -> Option<usize> {
        is_constant(expression).then(|| {
            let plain = expression.without_relabeling();
            let is_given = plain.as_constant().is_some() || plain.is_external_parameter();
            let is_sound_pattern = |it: &pg_sys::Const| {
                // SAFETY: a pattern that is not NULL is a `text`.
                it.constisnull || Pattern::new(unsafe { nodes::contents(it.constvalue) }).is_some()
            };
            self.may_fail |= !is_given
                || matches!(usage, Usage::Pattern) && !plain.as_constant().is_some_and(is_sound_pattern);
            self.sources.push(ParameterSource { expression: expression.as_ptr(), class, usage, is_given });
            self.sources.len() - 1
        })
    }

    fn deeper<T>(&mut self, translate: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        self.depth += 1;
        let translated = if self.depth <= MAX_DEPTH { translate(self) } else { None };
        self.depth -= 1;
        translated
    }
}

/// Whether it has one value for a whole scan.
fn is_constant(node: Expr<'_>) -> bool {
    !node.has_columns() && node.is_repeatable()
}

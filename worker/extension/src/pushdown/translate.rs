//! Translates PostgreSQL's expressions into ones on columns. `None` means that only PostgreSQL is exact.

use pgrx::pg_sys::{self, Node, NodeTag, Oid};
use tailrace_compute::{Comparison, Expression, Kind, Operator, Pattern, Predicate, TextTest};
use tailrace_model::{Class, Encoding, TableSchema};

use super::{
    class,
    parameters::{ParameterSource, Usage},
};
use crate::{
    collation,
    nodes::{self, downcast},
};

/// Bounds the recursion, here and in evaluation.
const MAX_DEPTH: usize = 48;

/// A column's position in the schema, and how it is stored.
pub(super) type Stored = (usize, Encoding);

/// A generated column is not stored for every row.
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

    /// What is true where the condition is, or where it is false if `is_negated`.
    pub(super) unsafe fn predicate(&mut self, node: *mut Node, is_negated: bool) -> Option<Predicate> {
        // SAFETY: the caller passes the planner's expressions, and each tag is checked.
        self.deeper(|this| unsafe {
            if let Some(junction) = downcast::<pg_sys::BoolExpr>(node, NodeTag::T_BoolExpr) {
                let mut parts = nodes::items::<Node>(junction.args);
                if junction.boolop == pg_sys::BoolExprType::NOT_EXPR {
                    return this.predicate(parts.next()?, !is_negated);
                }
                let parts = parts.map(|part| this.predicate(part, is_negated)).collect::<Option<_>>()?;
                let needs_all = (junction.boolop == pg_sys::BoolExprType::AND_EXPR) != is_negated;
                return Some(if needs_all { Predicate::All(parts) } else { Predicate::Any(parts) });
            }
            if !is_constant(node) {
                if let Some(call) = downcast::<pg_sys::OpExpr>(node, NodeTag::T_OpExpr) {
                    return this.comparison(call, is_negated);
                }
                if let Some(call) = downcast::<pg_sys::ScalarArrayOpExpr>(node, NodeTag::T_ScalarArrayOpExpr)
                {
                    return this.membership(call, is_negated);
                }
                if let Some(test) =
                    downcast::<pg_sys::NullTest>(node, NodeTag::T_NullTest).filter(|it| !it.argisrow)
                {
                    let is_negated = is_negated != (test.nulltesttype == pg_sys::NullTestType::IS_NOT_NULL);
                    return Some(Predicate::IsNull {
                        column: this.any_column(test.arg.cast())?.0,
                        is_negated,
                    });
                }
            }
            let sides = [this.number(node, Class::Bool)?, Expression::Integer((!is_negated).into())];
            Some(Predicate::Compare(Comparison::Equal, Kind::of(Class::Bool)?, sides))
        })
    }

    unsafe fn comparison(&mut self, call: &pg_sys::OpExpr, is_negated: bool) -> Option<Predicate> {
        // SAFETY: the caller passes the planner's expressions, and each tag is checked.
        unsafe {
            let ((name, mut classes), mut sides) = (class::of_operator(call.opno)?, nodes::pair(call.args)?);
            let mut how = match name {
                b"<" => Comparison::Less,
                b"<=" => Comparison::AtMost,
                b"=" => Comparison::Equal,
                b">=" => Comparison::AtLeast,
                b">" => Comparison::Greater,
                b"<>" => Comparison::Unequal,
                b"~~" | b"!~~"
                    if classes[1] == Class::Text
                        && pg_sys::GetDatabaseEncoding() == pg_sys::pg_enc::PG_UTF8 as i32 =>
                {
                    // LIKE sees the padding.
                    let is_negated = is_negated != (name == b"!~~");
                    return self.text(TextTest::Like, sides, Class::Text, call.inputcollid, is_negated);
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
                return self.text(TextTest::Compare(how), sides, class, call.inputcollid, false);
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
    }

    unsafe fn membership(&mut self, call: &pg_sys::ScalarArrayOpExpr, is_negated: bool) -> Option<Predicate> {
        // SAFETY: the caller passes the planner's expressions, and each tag is checked.
        unsafe {
            let ((name, [class, listed]), sides) = (class::of_operator(call.opno)?, nodes::pair(call.args)?);
            let is_negated = match (name, call.useOr) {
                _ if !class.compares_with(listed) => return None,
                (b"=", true) => is_negated,
                (b"<>", false) => !is_negated,
                _ => return None,
            };
            let Some(kind) = Kind::of(class) else {
                return self.text(TextTest::In, sides, class, call.inputcollid, is_negated);
            };
            let value = self.number(sides[0], class)?;
            Some(Predicate::In {
                value,
                kind,
                list: self.parameter(sides[1], listed, Usage::List)?,
                is_negated,
            })
        }
    }

    unsafe fn text(
        &mut self,
        test: TextTest,
        [mut subject, other]: [*mut Node; 2],
        class: Class,
        collation: Oid,
        is_negated: bool,
    ) -> Option<Predicate> {
        // SAFETY: the caller passes the planner's expressions, and each tag is checked.
        unsafe {
            let (usage, is_exact) = match test {
                TextTest::Like => (
                    Usage::Pattern,
                    collation != pg_sys::InvalidOid && collation::equates_by_bytes(collation),
                ),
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
            if let Some((pg_sys::F_TEXT_BPCHAR, padded)) = cast(nodes::without_labels(subject)) {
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
    }

    /// `class` is the expression's.
    pub(super) unsafe fn number(&mut self, node: *mut Node, class: Class) -> Option<Expression> {
        // SAFETY: the caller passes the planner's expressions, and each tag is checked.
        self.deeper(|this| unsafe {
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
            let node = nodes::without_labels(node);
            if class::of_type(pg_sys::exprType(node)) != Some(class) {
                return None;
            }
            if let Some(call) = downcast::<pg_sys::OpExpr>(node, NodeTag::T_OpExpr) {
                return this.arithmetic(call, class);
            }
            if let Some(case) =
                downcast::<pg_sys::CaseExpr>(node, NodeTag::T_CaseExpr).filter(|case| case.arg.is_null())
            {
                let branches = Vec::from_iter(nodes::items::<pg_sys::CaseWhen>(case.args));
                return this.case(&branches, case.defresult.cast(), class);
            }
            let (function, argument) = cast(node)?;
            let argument = this.number(argument, class::of_type(pg_sys::exprType(argument))?)?;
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

    unsafe fn arithmetic(&mut self, call: &pg_sys::OpExpr, result: Class) -> Option<Expression> {
        // SAFETY: the caller passes the planner's expressions, and each tag is checked.
        let ((name, classes), sides) = unsafe { (class::of_operator(call.opno)?, nodes::pair(call.args)?) };
        let operator = match (name, result) {
            _ if !classes.iter().all(|class| class.compares_with(result)) => return None,
            (b"+", Class::Integer(_) | Class::Numeric | Class::Double) => Operator::Add,
            (b"-", Class::Integer(_) | Class::Numeric | Class::Double) => Operator::Subtract,
            (b"*", Class::Integer(_) | Class::Numeric | Class::Double) => Operator::Multiply,
            (b"/", Class::Integer(_)) => Operator::Divide,
            (b"%", Class::Integer(_)) => Operator::Remainder,
            _ => return None,
        };
        self.may_fail = true;
        // SAFETY: a call's arguments are expressions.
        let sides = unsafe { [self.number(sides[0], classes[0])?, self.number(sides[1], classes[1])?] };
        Some(Expression::Arithmetic(operator, Kind::of(result)?, sides.into()))
    }

    unsafe fn case(
        &mut self,
        branches: &[*mut pg_sys::CaseWhen],
        otherwise: *mut Node,
        class: Class,
    ) -> Option<Expression> {
        // SAFETY: the caller passes the planner's expressions, and each tag is checked.
        self.deeper(|this| unsafe {
            let Some((&first, others)) = branches.split_first() else { return this.number(otherwise, class) };
            let condition = this.predicate((*first).expr.cast(), false)?;
            let results = [this.number((*first).result.cast(), class)?, this.case(others, otherwise, class)?];
            Some(Expression::Case(condition.into(), results.into()))
        })
    }

    pub(super) unsafe fn any_column(&mut self, node: *mut Node) -> Option<Stored> {
        // SAFETY: the caller passes the planner's expressions, and each tag is checked.
        let var = unsafe { downcast::<pg_sys::Var>(nodes::without_labels(node), NodeTag::T_Var) }?;
        (self.resolve)(var).inspect(|(at, _)| self.columns.push(*at))
    }

    /// A label can give a column a type whose values are stored in another way, as `citext` or `oid` are.
    unsafe fn column(&mut self, node: *mut Node, class: Class) -> Option<usize> {
        // SAFETY: the caller passes an expression.
        let (at, encoding) = unsafe { self.any_column(node) }?;
        // SAFETY: the caller passes the planner's expressions, and each tag is checked.
        let own =
            class::of_type(unsafe { pg_sys::getBaseType(pg_sys::exprType(nodes::without_labels(node))) })?;
        (encoding == class.encoding() && encoding == own.encoding()).then_some(at)
    }

    unsafe fn parameter(&mut self, expression: *mut Node, class: Class, usage: Usage) -> Option<usize> {
        // SAFETY: the caller passes the planner's expressions, and each tag is checked.
        unsafe { is_constant(expression) }.then(|| unsafe {
            let plain = nodes::without_labels(expression);
            let constant = downcast::<pg_sys::Const>(plain, NodeTag::T_Const);
            let is_given = constant.is_some()
                || downcast::<pg_sys::Param>(plain, NodeTag::T_Param)
                    .is_some_and(|param| param.paramkind == pg_sys::ParamKind::PARAM_EXTERN);
            let is_sound_pattern =
                |it: &pg_sys::Const| it.constisnull || Pattern::new(nodes::contents(it.constvalue)).is_some();
            self.may_fail |=
                !is_given || matches!(usage, Usage::Pattern) && !constant.is_some_and(is_sound_pattern);
            self.sources.push(ParameterSource { expression, class, usage, is_given });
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
unsafe fn is_constant(node: *mut Node) -> bool {
    // SAFETY: the caller passes the planner's expressions, and each tag is checked.
    unsafe {
        !pg_sys::contain_var_clause(node)
            && !pg_sys::contain_subplans(node)
            && !pg_sys::contain_volatile_functions(node)
    }
}

/// A call of a function with one argument.
unsafe fn cast(node: *mut Node) -> Option<(u32, *mut Node)> {
    // SAFETY: the caller passes the planner's expressions, and each tag is checked.
    let call = unsafe { downcast::<pg_sys::FuncExpr>(node, NodeTag::T_FuncExpr) }?;
    // SAFETY: a call's arguments are expressions.
    let mut arguments = unsafe { nodes::items::<Node>(call.args) };
    arguments.next().filter(|_| arguments.next().is_none()).map(|argument| (call.funcid.to_u32(), argument))
}

//! Translates a partial index's predicate into one that ingest can test.
//!
//! Why no row is lost. Only built-in comparisons of a column with a constant are translated, and only where comparing
//! keys is exactly the operator. NOT is pushed down into those, and whatever is not understood becomes TRUE. So every
//! row of the primary's index passes, and a node still checks the query's own conditions on each.

use tailrace_model::{Class, Comparison, Conversion, Predicate, Scalar, TableSchema, TypeForm, TypeSupport};
use tokio_postgres::{Row, types::Type};

use super::{list, node_tree::Tree, types::Types};

/// The predicates of the indexes in `$1`, with the built-in operators and the deterministic collations that they use.
/// `pg_get_expr` would wait for the table's lock, and see past the snapshot.
pub(super) const PREDICATES: &str = "
    SELECT indrelid, indexrelid, indpred::text, operators.*,
           ARRAY(SELECT id[1]::oid FROM regexp_matches(indpred::text, ':inputcollid ([0-9]+)', 'g') id
                 WHERE (SELECT collisdeterministic FROM pg_collation WHERE oid = id[1]::oid))
    FROM pg_index, LATERAL (
        SELECT array_agg(oid), array_agg(oprname::text), array_agg(oprleft), array_agg(oprright) FROM pg_operator
        WHERE oid < 10000
          AND oid = ANY (ARRAY(SELECT id[1]::oid FROM regexp_matches(indpred::text, ':opno ([0-9]+)', 'g') id))) operators
    WHERE indexrelid = ANY ($1)";

/// The casts that PostgreSQL puts around an integer literal.
const TO_SMALLINT: u32 = 314;
const TO_BIGINT: u32 = 481;
const TO_NUMERIC: u32 = 1740;

/// A row of [`PREDICATES`].
pub(super) struct FoundPredicate {
    tree: String,
    operators: Vec<Operator>,
    deterministic_collations: Vec<u32>,
}

struct Operator {
    id: u32,
    comparison: Comparison,
    operand_types: [u32; 2],
}

impl FoundPredicate {
    pub fn of(row: &Row) -> Self {
        let names = list(row, 3).into_iter().zip(list::<String>(row, 4));
        let operand_types = list(row, 5).into_iter().zip(list(row, 6));
        let operators = names.zip(operand_types).filter_map(|((id, name), (left, right))| {
            let comparison = match name.as_str() {
                "<" => Comparison::Less,
                "<=" => Comparison::AtMost,
                "=" => Comparison::Equal,
                "<>" => Comparison::NotEqual,
                ">=" => Comparison::AtLeast,
                ">" => Comparison::Greater,
                _ => return None,
            };
            Some(Operator { id, comparison, operand_types: [left, right] })
        });
        Self { tree: row.get(2), operators: operators.collect(), deterministic_collations: row.get(7) }
    }

    /// A predicate that holds wherever this one does.
    pub fn translate(&self, table: &TableSchema, types: &mut Types) -> Predicate {
        let mut translator = Translator { found: self, table, types };
        Tree::parse(&self.tree).and_then(|tree| translator.test(&tree, true)).unwrap_or(Predicate::TRUE)
    }
}

struct Translator<'a> {
    found: &'a FoundPredicate,
    table: &'a TableSchema,
    types: &'a mut Types,
}

/// A comparison of a column, whose other operand is yet to be read.
struct Call<'a> {
    column: i16,
    comparison: Comparison,
    operand: &'a Tree<'a>,
    operand_type: u32,
    /// The column's enum, if it has one.
    enum_type: Option<u32>,
}

impl Translator<'_> {
    /// A predicate that holds wherever the expression has the value `wanted`, and so is not NULL.
    fn test(&mut self, expression: &Tree<'_>, wanted: bool) -> Option<Predicate> {
        match expression.name()? {
            "BOOLEXPR" => {
                let (operator, terms) = (expression.scalar::<String>(":boolop")?, expression.list(":args")?);
                if operator == "not" {
                    return self.test(terms.first()?, !wanted);
                }
                let terms = terms.iter().map(|term| self.test(term, wanted).unwrap_or(Predicate::TRUE));
                Some(combine((operator == "and") == wanted, terms.collect()))
            }
            // On a composite value, it tests the fields.
            "NULLTEST" if !expression.scalar::<bool>(":argisrow")? => {
                let is_null = expression.scalar::<u8>(":nulltesttype")? == 0;
                Some(null_test(column_of(expression.field(":arg")?)?, is_null == wanted))
            }
            "BOOLEANTEST" => {
                // IS TRUE, IS FALSE and IS UNKNOWN, each followed by its negation.
                let (kind, subject) = (expression.scalar::<u8>(":booltesttype")?, expression.field(":arg")?);
                match (kind / 2, kind.is_multiple_of(2) == wanted) {
                    (2, is_null) => Some(null_test(column_of(subject)?, is_null)),
                    (value, true) => self.test(subject, value == 0),
                    (value, false) => Some(or_null(column_of(subject)?, self.test(subject, value != 0)?)),
                }
            }
            "OPEXPR" => {
                let call = self.call(expression, wanted)?;
                self.compare(&call, constant(call.operand, call.operand_type)?)
            }
            "DISTINCTEXPR" => {
                let call = self.call(expression, !wanted)?;
                let compared = self.compare(&call, constant(call.operand, call.operand_type)?)?;
                Some(if wanted { or_null(call.column, compared) } else { compared })
            }
            "SCALARARRAYOPEXPR" => {
                // In `constant = ANY (column)`, the column is the array.
                column_of(expression.list(":args")?.first()?)?;
                let call = self.call(expression, wanted)?;
                let values = elements(call.operand, call.operand_type)?;
                let terms = values.into_iter().map(|value| self.compare(&call, value));
                Some(combine(expression.scalar::<bool>(":useOr")? != wanted, terms.collect::<Option<_>>()?))
            }
            _ => {
                let column = column_of(expression)?;
                let value = vec![wanted.into()];
                (self.base_type(column)? == Type::BOOL.oid()).then_some(Predicate::Compare {
                    column,
                    comparison: Comparison::Equal,
                    value,
                })
            }
        }
    }

    /// Reads an operator's call as the comparison under which it gives `wanted`, if keys compare as it does.
    fn call<'t>(&mut self, expression: &'t Tree<'t>, wanted: bool) -> Option<Call<'t>> {
        let (id, collation): (u32, u32) = (expression.scalar(":opno")?, expression.scalar(":inputcollid")?);
        let operator = self.found.operators.iter().find(|operator| operator.id == id)?;
        let comparison = if wanted { operator.comparison } else { operator.comparison.negated() };
        let ([left, right], [left_type, right_type]) =
            (<&[_; 2]>::try_from(expression.list(":args")?).ok()?, operator.operand_types);
        let (column, compared_as, comparison, operand, operand_type) = match column_of(left) {
            Some(column) => (column, left_type, comparison, right, right_type),
            None => (column_of(right)?, right_type, comparison.commuted(), left, left_type),
        };
        let base = self.base_type(column)?;
        let is_enum = matches!(self.types.form(base), Some(TypeForm::Enum(_)));
        let is_equality = matches!(comparison, Comparison::Equal | Comparison::NotEqual);
        let is_exact = match Class::of(base) {
            None => is_enum && compared_as == Type::ANYENUM.oid() && is_equality,
            class if class != Class::of(compared_as) => false,
            Some(Class::Integer(_)) => matches!(Class::of(operand_type), Some(Class::Integer(_))),
            _ if operand_type != compared_as => false,
            Some(Class::Text | Class::Padded) => {
                is_equality && self.found.deterministic_collations.contains(&collation)
            }
            Some(_) => true,
        };
        is_exact.then_some(Call {
            column,
            comparison,
            operand,
            operand_type,
            enum_type: is_enum.then_some(base),
        })
    }

    fn compare(&self, call: &Call<'_>, mut value: Vec<u8>) -> Option<Predicate> {
        if let Some(enum_type) = call.enum_type {
            let TypeForm::Enum(labels) = self.types.form(enum_type)? else { return None };
            let (_, label) = labels.iter().find(|(id, _)| id.to_be_bytes()[..] == value)?;
            // Labels are known in UTF-8, and stored in the database's encoding.
            value = label.is_ascii().then(|| label.clone().into_bytes())?;
        }
        Some(Predicate::Compare { column: call.column, comparison: call.comparison, value })
    }

    fn base_type(&mut self, column: i16) -> Option<u32> {
        Some(self.types.facts(self.table.columns[self.table.position(column)?].type_oid).base)
    }
}

fn combine(needs_all: bool, terms: Vec<Predicate>) -> Predicate {
    if needs_all { Predicate::All(terms) } else { Predicate::Any(terms) }
}

fn null_test(column: i16, is_null: bool) -> Predicate {
    if is_null { Predicate::IsNull(column) } else { Predicate::IsNotNull(column) }
}

fn or_null(column: i16, other: Predicate) -> Predicate {
    Predicate::Any(vec![Predicate::IsNull(column), other])
}

/// The column that an expression is, apart from relabeling.
fn column_of(expression: &Tree<'_>) -> Option<i16> {
    match expression.name()? {
        "RELABELTYPE" => column_of(expression.field(":arg")?),
        "VAR" => expression.scalar(":varattno"),
        _ => None,
    }
}

/// The binary form of a constant of this type. An enum's is its OID.
fn constant(expression: &Tree<'_>, type_oid: u32) -> Option<Vec<u8>> {
    match expression.name()? {
        "RELABELTYPE" => constant(expression.field(":arg")?, type_oid),
        "CONST" => take_value(&mut &expression.datum()?[..], type_oid),
        "FUNCEXPR" => {
            let integer = constant(expression.list(":args")?.first()?, Type::INT4.oid())?;
            match expression.scalar(":funcid")? {
                TO_SMALLINT | TO_BIGINT => Some(integer),
                TO_NUMERIC => {
                    let text = i32::from_be_bytes(integer.try_into().ok()?).to_string();
                    let mut numeric = Vec::new();
                    Conversion::Scalar(Scalar::Numeric).convert(text.as_bytes(), &mut numeric)?;
                    Some(numeric)
                }
                _ => None,
            }
        }
        _ => None,
    }
}

/// The values of a constant array of this type, if it has one dimension and no NULL.
fn elements(array: &Tree<'_>, type_oid: u32) -> Option<Vec<Vec<u8>>> {
    match array.name()? {
        // Its name is the shorter one before PostgreSQL 15.
        "ARRAY" | "ARRAYEXPR" if !array.scalar::<bool>(":multidims")? => {
            array.list(":elements")?.iter().map(|element| constant(element, type_oid)).collect()
        }
        "ARRAYCOERCEEXPR" => {
            let cast = array.field(":elemexpr").filter(|cast| cast.name() == Some("RELABELTYPE"))?;
            cast.field(":arg").filter(|element| element.name() == Some("CASETESTEXPR"))?;
            elements(array.field(":arg")?, type_oid)
        }
        "CONST" => {
            let datum = array.datum()?;
            let (header, mut values) = datum.split_at_checked(24)?;
            // Its size, dimensions, offset past a bitmap of NULLs, element type, length and lower bound.
            let &[_, [1, 0, 0, 0], [0, 0, 0, 0], _, length, _] = header.as_chunks::<4>().0 else {
                return None;
            };
            (0..u32::from_le_bytes(length)).map(|_| take_value(&mut values, type_oid)).collect()
        }
        _ => None,
    }
}

/// Takes a value as a server holds it in memory, with its padding in an array, and gives its binary form.
/// Like a node that mirrors the tree, it reads numbers as little-endian.
fn take_value(bytes: &mut &[u8], type_oid: u32) -> Option<Vec<u8>> {
    let reversed = |bytes: &[u8]| bytes.iter().rev().copied().collect();
    if type_oid == Type::ANYENUM.oid() {
        return bytes.split_off(..4).map(reversed);
    }
    match Class::of(type_oid)? {
        Class::Numeric => None,
        Class::Uuid => bytes.split_off(..16).map(Vec::from),
        Class::Text | Class::Padded | Class::Bytea => {
            // The header's low bits mark a value that is compressed, or has a shorter header.
            let header = u32::from_le_bytes(*bytes.first_chunk()?);
            let size = header.is_multiple_of(4).then_some(header as usize / 4)?;
            let value = bytes.get(4..size)?.to_vec();
            *bytes = bytes.get(size.next_multiple_of(4)..).unwrap_or_default();
            Some(value)
        }
        _ => bytes.split_off(..TypeSupport::of(type_oid).datum_bytes?).map(reversed),
    }
}

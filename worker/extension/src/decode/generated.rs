//! Computes the stored generated columns that the stream leaves out.
//!
//! Why the value is the primary's. The expression runs as the table's owner and under the database's settings, whoever
//! reads. When its functions or those settings change, the table is copied again. What could still differ is refused: a
//! function that reads a table, the clock or the session, and a value that an update may or may not have computed again.

use std::ffi::CString;

use pgrx::pg_sys::{self, Datum, NodeTag};
use tailrace_model::{Column, StorageId, TableSchema};

use super::{refusal::refusing_on_error, settings};
use crate::{compat, error::refuse, inexact, nodes};

unsafe extern "C-unwind" {
    fn datum_image_eq(left: Datum, right: Datum, by_value: bool, length: i32) -> bool;
}

pub(super) struct Generated {
    writer: Writer,
    context: *mut pg_sys::ExprContext,
    columns: Vec<Computed>,
    has_run: bool,
    /// For errors.
    task: String,
}

struct Computed {
    /// Its place in the slot.
    at: usize,
    expression: *mut pg_sys::ExprState,
    /// Set if a stored NULL may be one that an update kept, and not a value to compute. It holds the places of the
    /// inputs, if every such row has a NULL among them.
    kept_nulls: Option<Option<Vec<usize>>>,
}

/// Stands in for whoever wrote the row. The expression is the table owner's code, so it must neither run with
/// the reader's rights nor follow the reader's settings.
struct Writer {
    user: pg_sys::Oid,
    settings: Vec<(CString, CString)>,
    /// If a user's function is called.
    of_extensions: Option<settings::OfExtensions>,
}

impl Generated {
    /// Prepares the expressions of the columns with these numbers, in the current memory context.
    pub(super) unsafe fn prepare(
        relation: pg_sys::Relation,
        (schema, storage): (&TableSchema, StorageId),
        numbers: &[i16],
    ) -> Self {
        let wanted = || schema.columns.iter().filter(|column| numbers.contains(&column.number));
        let names = Vec::from_iter(wanted().map(|column| column.name.as_str())).join(", ");
        let task = format!("compute the generated column {names} of {}", schema.qualified_name());
        // SAFETY: the relation is open, and has a default for each of the schema's generated columns.
        refusing_on_error(
            || task.clone(),
            || unsafe {
                let writer = Writer::of((*(*relation).rd_rel).relowner, schema);
                let columns =
                    writer.run(|| wanted().map(|it| Computed::of(relation, schema, storage, it)).collect());
                Self {
                    writer,
                    context: pg_sys::CreateStandaloneExprContext(),
                    columns,
                    has_run: false,
                    task: task.clone(),
                }
            },
        )
    }

    /// Fills in the generated columns. The slot holds the row's other columns.
    pub(super) unsafe fn compute(&mut self, slot: *mut pg_sys::TupleTableSlot) {
        // SAFETY: the slot is the relation's, so it has a place for each attribute.
        refusing_on_error(
            || self.task.clone(),
            || unsafe {
                (*self.context).ecxt_scantuple = slot;
                // The first call may load an extension, which only then has its settings.
                if !std::mem::replace(&mut self.has_run, true) && self.writer.of_extensions.is_some() {
                    let evaluate =
                        |it: &Computed| _ = nodes::evaluate(it.expression, self.context, &mut false);
                    self.writer.run(|| self.columns.iter().for_each(evaluate));
                    self.writer.of_extensions = Some(settings::OfExtensions::now());
                }
                self.writer.run(|| self.columns.iter().for_each(|column| column.fill(slot, self.context)));
            },
        );
    }
}

impl Computed {
    unsafe fn of(
        relation: pg_sys::Relation,
        schema: &TableSchema,
        storage: StorageId,
        column: &Column,
    ) -> Self {
        let generator = column.generator.as_ref();
        if let Some(obstacle) = generator.and_then(|it| it.obstacle.as_ref()) {
            refuse(format!("its function uses {obstacle}"));
        }
        let place = |number: &i16| *number as usize - 1;
        let inputs = || column.kept_unless_changed.as_ref().map(|inputs| inputs.iter().map(place).collect());
        let kept_nulls = generator.and_then(|it| it.kept_nulls).filter(|it| it.storage == storage);
        // SAFETY: the relation is open, and has a default for a generated column.
        unsafe {
            let mut expression = pg_sys::build_column_default(relation, column.number.into());
            // The value may break a check that its domain got later.
            while let Some(checked) =
                nodes::downcast::<pg_sys::CoerceToDomain>(expression, NodeTag::T_CoerceToDomain)
            {
                expression = checked.arg.cast();
            }
            inexact::check_generator(expression, schema);
            Self {
                at: place(&column.number),
                expression: pg_sys::ExecInitExpr(
                    pg_sys::expression_planner(expression.cast()),
                    std::ptr::null_mut(),
                ),
                kept_nulls: kept_nulls.map(|it| inputs().filter(|_| it.have_null_inputs)),
            }
        }
    }

    /// Computes the value, and refuses it unless it is certainly the primary's.
    ///
    /// Ingest has filled in the old value if an update left the inputs as they were. The primary has either that or the
    /// computed one.
    unsafe fn fill(&self, slot: *mut pg_sys::TupleTableSlot, context: *mut pg_sys::ExprContext) {
        // SAFETY: the slot is the relation's, and the expression was prepared for this context.
        let (computed, attributes) = unsafe {
            let mut is_null = false;
            let datum = nodes::evaluate(self.expression, context, &mut is_null);
            ((!is_null).then_some(datum), compat::attributes((*slot).tts_tupleDescriptor))
        };
        let pg_sys::FormData_pg_attribute { attbyval: by_value, attlen: length, .. } = attributes[self.at];
        // SAFETY: each place is that of one of the relation's columns.
        let stored =
            |at: usize| unsafe { (!*(*slot).tts_isnull.add(at)).then(|| *(*slot).tts_values.add(at)) };
        let may_be_kept = |inputs: &Option<Vec<usize>>| {
            inputs.as_ref().is_none_or(|inputs| inputs.iter().any(|&at| stored(at).is_none()))
        };
        // Only as many of a datum's bytes count as its type has.
        let word = |datum: Datum| (datum.value() as u64) << (64 - 8 * length);
        let is_certain = match (stored(self.at), computed) {
            (None, None) => true,
            (None, Some(_)) => !self.kept_nulls.as_ref().is_some_and(may_be_kept),
            (Some(_), None) => false,
            (Some(kept), Some(computed)) if by_value => word(kept) == word(computed),
            // SAFETY: both values are of the attribute's type.
            (Some(kept), Some(computed)) => unsafe {
                pg_sys::ffi::pg_guard_ffi_boundary(|| datum_image_eq(kept, computed, by_value, length.into()))
            },
        };
        if !is_certain {
            refuse(
                "its function no longer gives the stored value, which an update may have kept. \
                 `tailrace resync` copies the stored values"
                    .into(),
            );
        }
        // SAFETY: the value is of the attribute's type.
        unsafe { nodes::set_value(slot, self.at, computed) };
    }
}

impl Writer {
    fn of(user: pg_sys::Oid, schema: &TableSchema) -> Self {
        let c_string = |text: &str| CString::new(nodes::server_text(text)).unwrap_or_default();
        let named = schema.columns.iter().flat_map(|column| &column.generator).flat_map(|it| &it.settings);
        let mut values = Vec::new();
        for name in schema.generation_settings().filter(|&name| name != "search_path") {
            let key = c_string(name);
            match (schema.settings.get(name), settings::default_of(&key)) {
                (Some(value), _) => values.push((key, c_string(value))),
                (None, None) => {}
                (None, Some(_)) if named.clone().any(|it| it == name) => {
                    refuse(format!("its function reads {name}, which the database does not set"))
                }
                (None, Some(value)) => values.push((key, value)),
            }
        }
        // A function that is found only in the table's schema was written for that path.
        let database_path = schema.settings.get("search_path").map_or("public", String::as_str);
        let own = format!("\"{}\"", schema.namespace.replace('"', "\"\""));
        let path = Vec::from_iter([database_path, &own].into_iter().filter(|it| !it.trim().is_empty()));
        values.push((c"search_path".into(), c_string(&path.join(", "))));
        let calls_users = schema.columns.iter().any(|column| column.generator.is_some());
        Self { user, settings: values, of_extensions: calls_users.then(settings::OfExtensions::now) }
    }

    /// Runs `work` as the writer. If it raises an error, the transaction's abort restores the user and the settings.
    fn run<T>(&self, work: impl FnOnce() -> T) -> T {
        let _in_generator = crate::table::InGenerator::enter();
        let (mut reader, mut flags) = (pg_sys::InvalidOid, 0);
        let restricted = pg_sys::SECURITY_LOCAL_USERID_CHANGE | pg_sys::SECURITY_RESTRICTED_OPERATION;
        // SAFETY: the user and the level of settings are put back below, or else by the abort.
        let level = unsafe {
            pg_sys::GetUserIdAndSecContext(&mut reader, &mut flags);
            pg_sys::SetUserIdAndSecContext(self.user, flags | restricted as i32);
            pg_sys::NewGUCNestLevel()
        };
        self.of_extensions.iter().for_each(|all| all.reset());
        self.settings.iter().for_each(|(name, value)| settings::ensure(name, value));
        let result = work();
        // SAFETY: it ends the level that was begun above, and restores what was saved there.
        unsafe {
            pg_sys::AtEOXact_GUC(false, level);
            pg_sys::SetUserIdAndSecContext(reader, flags);
        }
        result
    }
}

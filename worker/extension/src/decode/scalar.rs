//! Reads the values that are stored by a name or as text.

use std::{
    collections::HashMap,
    ffi::{CStr, c_char},
    ptr::null_mut,
    sync::Arc,
};

use pgrx::pg_sys::{self, Datum, Oid};
use tailrace_model::{TableSchema, TypeForm};

use super::{copy_of, function_info, refusal::refusing_on_error, varlena_of};
use crate::{error::refuse, inexact::prints_inexactly, nodes::server_text, syscache};

/// Reads a type's text by its input function.
pub(crate) struct TextInput {
    type_oid: Oid,
    input: Box<pg_sys::FmgrInfo>,
    parameter: Oid,
    /// For a type whose text may not give the value back. It must at least give one that prints the same.
    output: Option<Box<pg_sys::FmgrInfo>>,
}

impl TextInput {
    pub(super) fn of(type_oid: Oid, is_enum: bool) -> Self {
        let (mut input, mut parameter) = (pg_sys::InvalidOid, pg_sys::InvalidOid);
        // SAFETY: it only reads the catalog, and writes the two variables.
        unsafe { pg_sys::getTypeInputInfo(type_oid, &mut input, &mut parameter) };
        let output = (!is_enum && prints_inexactly(type_oid))
            .then(|| function_info(syscache::output_function(type_oid)));
        Self { type_oid, input: function_info(input), parameter, output }
    }

    pub(super) unsafe fn read(&mut self, text: &[u8]) -> Datum {
        let type_oid = self.type_oid;
        let what = || {
            let name = syscache::type_name(type_oid);
            format!("read a value of type {} from the text that the primary sent", name.to_string_lossy())
        };
        let datum = refusing_on_error(what, || {
            // SAFETY: the input function gets a C string, and checks it.
            any_overload(type_oid, text).unwrap_or_else(|| unsafe {
                pg_sys::InputFunctionCall(&mut *self.input, copy_of(text, 0), self.parameter, -1)
            })
        });
        if let Some(output) = &mut self.output
            // SAFETY: the output function gets a value of its type, and gives a C string.
            && unsafe { CStr::from_ptr(pg_sys::OutputFunctionCall(&mut **output, datum)) }.to_bytes() != text
        {
            refuse(format!("a node cannot {}: it would print otherwise", what()));
        }
        datum
    }
}

/// The input functions of `regproc` and `regoper` refuse a name that several objects have. Each of those prints alike.
fn any_overload(type_oid: Oid, text: &[u8]) -> Option<Datum> {
    if ![pg_sys::REGPROCOID, pg_sys::REGOPEROID].contains(&type_oid) || !text.contains(&b'.') {
        return None;
    }
    // SAFETY: the name is a `text`, and the candidates are null or a list.
    unsafe {
        let name = pg_sys::textToQualifiedNameList(varlena_of(text).cast_mut_ptr());
        let candidates = match type_oid {
            pg_sys::REGPROCOID => {
                pg_sys::FuncnameGetCandidates(name, -1, null_mut(), false, false, false, true)
            }
            _ => pg_sys::OpernameGetCandidates(name, 0 as c_char, true),
        };
        candidates.as_ref().map(|first| first.oid.into())
    }
}

/// Reads an enum's labels as they were in the version being read, whatever has been renamed since.
pub(crate) struct Labels {
    schema: Option<Arc<TableSchema>>,
    known: HashMap<Vec<u8>, Datum>,
    /// For a schema that does not have the enum's form.
    by_catalog: TextInput,
}

impl Labels {
    pub(super) fn of(type_oid: Oid, schema: Option<&Arc<TableSchema>>) -> Self {
        let by_catalog = TextInput::of(type_oid, true);
        Self { schema: schema.cloned(), known: HashMap::new(), by_catalog }
    }

    pub(super) unsafe fn read(&mut self, label: &[u8]) -> Datum {
        if let Some(&datum) = self.known.get(label) {
            return datum;
        }
        let labels = self.schema.as_deref().and_then(|schema| labels_of(schema, self.by_catalog.type_oid));
        let is_it =
            |name: &str| if label.is_ascii() { name.as_bytes() == label } else { server_text(name) == label };
        let datum = match labels.into_iter().flatten().find(|(_, name)| is_it(name)) {
            Some((oid, _)) => Oid::from(*oid).into(),
            // SAFETY: the input function checks the label.
            None => unsafe { self.by_catalog.read(label) },
        };
        self.known.insert(label.to_vec(), datum);
        datum
    }
}

/// The label under which a table stores a value of this enum, if its schema tells. A newer value has none, and gets
/// bytes that no label has.
pub(crate) fn stored_label(schema: &TableSchema, type_oid: Oid, value: Datum) -> Option<Vec<u8>> {
    let found = labels_of(schema, type_oid)?.iter().find(|(oid, _)| *oid == value.value() as u32);
    Some(found.map_or(vec![0], |(_, label)| server_text(label)))
}

fn labels_of(schema: &TableSchema, type_oid: Oid) -> Option<&[(u32, String)]> {
    match schema.types.get(&type_oid.to_u32())? {
        TypeForm::Enum(labels) => Some(labels),
        _ => None,
    }
}

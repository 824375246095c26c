//! Reads stored values, of any depth of nesting.
//!
//! A stored value may break a domain's `NOT VALID` check and must still be readable. It may also be older than the
//! labels of an enum or the fields of a composite. PostgreSQL's receive and input functions run those checks, go by
//! the catalog, and for a few types do not take back what was sent. So containers that hold such a type, at any depth,
//! are taken apart here, as are all that are stored as text.

use std::{
    ffi::{CStr, c_int},
    sync::Arc,
};

use pgrx::pg_sys::{self, Datum, Oid};
use tailrace_model::{Conversion, Scalar, TableSchema, TypeForm, TypeSupport};
use tailrace_store::StoreError;

use super::{
    copy_of, function_info,
    scalar::{Labels, TextInput},
    varlena_of,
};
use crate::{compat, error::OrRaise, syscache};

/// The header of an array with one dimension.
const EMPTY_VECTOR_BYTES: usize = 20;
const UNCHANGED: Conversion = Conversion::Scalar(Scalar::Text);

pub(crate) enum Receiver {
    Xml,
    /// `pg_node_tree` and the planner's statistics, which no client may supply.
    Verbatim,
    Enum(Labels),
    Text(TextInput),
    /// `int2vector` and `oidvector`, whose empty values PostgreSQL does not receive.
    Vector {
        element_type: Oid,
        element: Box<Receiver>,
    },
    Function {
        receive: Box<pg_sys::FmgrInfo>,
        parameter: Oid,
    },
    Array {
        element_type: Oid,
        element: Box<Receiver>,
    },
    /// Each stored field has its place in the descriptor, unless it has been dropped since.
    Composite {
        descriptor: pg_sys::TupleDesc,
        fields: Vec<Option<(usize, Receiver)>>,
    },
    Range {
        range_type: Oid,
        bound: Box<Receiver>,
    },
    Multirange {
        multirange_type: Oid,
        range_type: Oid,
        range: Box<Receiver>,
    },
}

/// Makes a type's receiver, and for text the conversion that gives it its input.
struct Builder<'a> {
    /// It has the forms of the types as they were stored. Without it the catalog tells.
    schema: Option<&'a Arc<TableSchema>>,
    is_text: bool,
    /// Whether a type has been met that PostgreSQL's own functions cannot be left with.
    is_special: bool,
}

impl Builder<'_> {
    fn build(&mut self, declared: Oid) -> (Receiver, Conversion) {
        let base = syscache::base_type(declared);
        let mut inner = Builder { is_special: self.is_text, ..*self };
        let built = inner.special(base).or_else(|| inner.container(base)).filter(|_| inner.is_special);
        self.is_special |= inner.is_special || base != declared;
        built.unwrap_or_else(|| {
            if self.is_text {
                return (Receiver::Text(TextInput::of(base, false)), UNCHANGED);
            }
            let (mut function, mut parameter) = (pg_sys::InvalidOid, pg_sys::InvalidOid);
            // SAFETY: it only reads the catalog, and writes the two variables.
            unsafe { pg_sys::getTypeBinaryInputInfo(base, &mut function, &mut parameter) };
            (Receiver::Function { receive: function_info(function), parameter }, UNCHANGED)
        })
    }

    fn special(&mut self, base: Oid) -> Option<(Receiver, Conversion)> {
        let vector =
            |element_type| Receiver::Vector { element_type, element: Receiver::of(element_type).into() };
        let receiver = match base {
            pg_sys::XMLOID => Receiver::Xml,
            pg_sys::PG_NODE_TREEOID | pg_sys::PG_MCV_LISTOID => Receiver::Verbatim,
            pg_sys::PG_NDISTINCTOID | pg_sys::PG_DEPENDENCIESOID if !self.is_text => Receiver::Verbatim,
            pg_sys::INT2VECTOROID => vector(pg_sys::INT2OID),
            pg_sys::OIDVECTOROID => vector(pg_sys::OIDOID),
            _ if syscache::type_kind(base) == pg_sys::TYPTYPE_ENUM => {
                Receiver::Enum(Labels::of(base, self.schema))
            }
            _ => return None,
        };
        self.is_special = true;
        Some((receiver, TypeSupport::of(base.to_u32()).scalar.map_or(UNCHANGED, Conversion::Scalar)))
    }

    fn container(&mut self, base: Oid) -> Option<(Receiver, Conversion)> {
        Some(match (syscache::element_type(base), syscache::type_kind(base)) {
            (element_type, _) if element_type != pg_sys::InvalidOid => {
                let (element, conversion) = self.build(element_type);
                let conversion = Conversion::Array {
                    element_type: element_type.to_u32(),
                    delimiter: delimiter_of(element_type),
                    element: conversion.into(),
                };
                (Receiver::Array { element_type, element: element.into() }, conversion)
            }
            (_, pg_sys::TYPTYPE_COMPOSITE) => self.composite(base),
            (_, pg_sys::TYPTYPE_RANGE) => {
                let (bound, conversion) = self.build(syscache::range_subtype(base));
                (
                    Receiver::Range { range_type: base, bound: bound.into() },
                    Conversion::Range(conversion.into()),
                )
            }
            (_, pg_sys::TYPTYPE_MULTIRANGE) => {
                let range_type = syscache::multirange_range(base);
                let (range, conversion) = self.build(range_type);
                let receiver =
                    Receiver::Multirange { multirange_type: base, range_type, range: range.into() };
                (receiver, Conversion::Multirange(conversion.into()))
            }
            _ => return None,
        })
    }

    /// As on the primary, a field that was added since is NULL.
    fn composite(&mut self, base: Oid) -> (Receiver, Conversion) {
        self.is_special = true;
        // SAFETY: it only reads the catalog.
        let descriptor = unsafe { pg_sys::lookup_rowtype_tupdesc_copy(base, -1) };
        // SAFETY: the descriptor is a copy, which is never freed early.
        let live = unsafe { compat::attributes(descriptor) }.iter().filter(|field| !field.attisdropped);
        let live = Vec::from_iter(live.map(|field| (field.attnum, field.atttypid.to_u32())));
        let stored = match self.schema.and_then(|schema| schema.types.get(&base.to_u32())) {
            Some(TypeForm::Composite(fields)) => {
                fields.iter().map(|(number, _, oid)| (*number, *oid)).collect()
            }
            _ => live.clone(),
        };
        let field = |(number, type_oid): (i16, u32)| {
            let built = live.contains(&(number, type_oid)).then(|| self.build(type_oid.into()));
            let (receiver, conversion) = built.unzip();
            (receiver.map(|it| (number as usize - 1, it)), (type_oid, conversion.unwrap_or(UNCHANGED)))
        };
        let (fields, conversions) = stored.into_iter().map(field).unzip();
        (Receiver::Composite { descriptor, fields }, Conversion::Composite(conversions))
    }
}

fn delimiter_of(type_oid: Oid) -> u8 {
    // SAFETY: it is a row of `pg_type`.
    let read =
        |row| unsafe { (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_type>(row)).typdelim as u8 };
    syscache::with_row(pg_sys::SysCacheIdentifier::TYPEOID, type_oid, read).unwrap_or(b',')
}

impl Receiver {
    /// Makes the receiver of values in binary form that go with the catalog as it is.
    pub(crate) fn of(type_oid: Oid) -> Self {
        Builder { schema: None, is_text: false, is_special: false }.build(type_oid).0
    }

    /// Makes the receiver of a table's values. If they are text, it takes what the conversion makes of them.
    pub(super) fn of_stored(type_oid: Oid, schema: &Arc<TableSchema>, is_text: bool) -> (Self, Conversion) {
        Builder { schema: Some(schema), is_text, is_special: false }.build(type_oid)
    }

    /// Makes a datum of a stored value.
    ///
    /// # Safety
    /// The memory context in which the receiver was made is still there.
    pub(crate) unsafe fn receive(&mut self, bytes: &[u8]) -> Datum {
        let mut input = Input(bytes);
        match self {
            Self::Function { receive, parameter } => {
                let length = bytes.len() as c_int;
                let mut buffer = pg_sys::StringInfoData {
                    data: copy_of(bytes, 0),
                    len: length,
                    maxlen: length + 1,
                    cursor: 0,
                };
                // Without the type modifier: the value was already rounded or padded to it.
                // SAFETY: a receive function checks its bytes, and may change this copy of them.
                unsafe { pg_sys::ReceiveFunctionCall(&mut **receive, &mut buffer, *parameter, -1) }
            }
            Self::Xml => varlena_of(&stored_xml(bytes)),
            Self::Verbatim => varlena_of(bytes),
            // SAFETY: the caller vouches for the memory in which the input function was looked up.
            Self::Enum(labels) => unsafe { labels.read(bytes) },
            // SAFETY: the caller vouches for the memory in which the input function was looked up.
            Self::Text(input) => unsafe { input.read(bytes) },
            Self::Vector { element_type: pg_sys::OIDOID, .. } if bytes.len() <= EMPTY_VECTOR_BYTES => {
                // SAFETY: an empty vector reads no element.
                unsafe { pg_sys::buildoidvector(std::ptr::null(), 0) }.into()
            }
            Self::Vector { .. } if bytes.len() <= EMPTY_VECTOR_BYTES => {
                // SAFETY: an empty vector reads no element.
                unsafe { pg_sys::buildint2vector(std::ptr::null(), 0) }.into()
            }
            Self::Array { element_type, element } | Self::Vector { element_type, element } => {
                // SAFETY: the element's receiver was made for that type.
                unsafe { array(*element_type, element, input) }
            }
            // SAFETY: the fields' receivers were made for that descriptor.
            Self::Composite { descriptor, fields } => unsafe { composite(*descriptor, fields, input) },
            // SAFETY: the bound's receiver was made for the range's subtype.
            Self::Range { range_type, bound } => unsafe { range(*range_type, bound, input) },
            Self::Multirange { multirange_type, range_type, range } => {
                // SAFETY: the receiver was made together with this one.
                let ranges = (0..input.integer()).filter_map(|_| unsafe { input.value(range) });
                let mut ranges: Vec<*mut pg_sys::RangeType> = ranges.map(Datum::cast_mut_ptr).collect();
                // SAFETY: each is a range of the multirange's range type.
                unsafe {
                    let cache = pg_sys::lookup_type_cache(*range_type, pg_sys::TYPECACHE_RANGE_INFO as c_int);
                    pg_sys::ffi::pg_guard_ffi_boundary(|| {
                        make_multirange(*multirange_type, cache, ranges.len() as i32, ranges.as_mut_ptr())
                    })
                }
            }
        }
    }
}

/// Turns an `xml` value's binary form back into the stored text.
///
/// Sending adds a declaration with the encoding, unless that is UTF-8. Without one it drops a leading newline, as
/// the output would do again.
fn stored_xml(binary: &[u8]) -> Vec<u8> {
    const START: &[u8] = br#"<?xml version=""#;
    // SAFETY: the name is a constant.
    let encoding = unsafe { CStr::from_ptr(pg_sys::GetDatabaseEncodingName()) }.to_bytes();
    let attribute = [br#"" encoding=""#, encoding, b"\""].concat();
    let declared = binary.strip_prefix(START).and_then(|rest| {
        let (version, rest) = rest.split_at(rest.iter().position(|&byte| byte == b'"')?);
        Some((version, rest.strip_prefix(&attribute[..])?))
    });
    match declared {
        Some((b"1.0", [b'?', b'>', stored @ ..])) => stored.into(),
        Some((version, rest)) => [START, version, b"\"", rest].concat(),
        None if binary.starts_with(b"\n") => [b"\n", binary].concat(),
        None => binary.into(),
    }
}

unsafe extern "C-unwind" {
    fn make_multirange(
        multirange_type: Oid,
        range_type: *mut pg_sys::TypeCacheEntry,
        count: i32,
        ranges: *mut *mut pg_sys::RangeType,
    ) -> Datum;
}

unsafe fn composite(
    descriptor: pg_sys::TupleDesc,
    fields: &mut [Option<(usize, Receiver)>],
    mut input: Input<'_>,
) -> Datum {
    let _field_count = input.integer();
    // SAFETY: the descriptor is the receiver's own copy.
    let (mut datums, mut nulls) = with_nulls((0..unsafe { (*descriptor).natts }).map(|_| None));
    for field in fields {
        let (_type_oid, bytes) = (input.integer(), input.cell());
        if let Some(((at, receiver), bytes)) = field.as_mut().zip(bytes) {
            // SAFETY: the field's receiver was made together with the composite's.
            (datums[*at], nulls[*at]) = (unsafe { receiver.receive(bytes) }, false);
        }
    }
    // SAFETY: there is a value of the right type, or a null, for each attribute.
    unsafe {
        let tuple = pg_sys::heap_form_tuple(descriptor, datums.as_mut_ptr(), nulls.as_mut_ptr());
        pg_sys::HeapTupleHeaderGetDatum((*tuple).t_data)
    }
}

unsafe fn array(element_type: Oid, element: &mut Receiver, mut input: Input<'_>) -> Datum {
    let (dimensions, _has_nulls, _type_oid) = (input.integer(), input.integer(), input.integer());
    let (mut lengths, mut lower_bounds): (Vec<_>, Vec<_>) =
        (0..dimensions).map(|_| (input.integer(), input.integer())).unzip();
    // SAFETY: there is a length and a bound for each dimension, and a value for each element.
    unsafe {
        let count = pg_sys::ArrayGetNItems(dimensions, lengths.as_ptr());
        let (mut datums, mut nulls) = with_nulls((0..count).map(|_| input.value(element)));
        let (mut length, mut by_value, mut align) = (0, false, 0);
        pg_sys::get_typlenbyvalalign(element_type, &mut length, &mut by_value, &mut align);
        Datum::from(pg_sys::construct_md_array(
            datums.as_mut_ptr(),
            nulls.as_mut_ptr(),
            dimensions,
            lengths.as_mut_ptr(),
            lower_bounds.as_mut_ptr(),
            element_type,
            length.into(),
            by_value,
            align,
        ))
    }
}

unsafe fn range(range_type: Oid, bound: &mut Receiver, mut input: Input<'_>) -> Datum {
    let flags = u32::from(input.take(1)[0]);
    let empty = flags & pg_sys::RANGE_EMPTY != 0;
    let mut end = |lower, inclusive_flag, infinite_flag| {
        let infinite = flags & infinite_flag != 0;
        // SAFETY: the receiver is for the range's subtype.
        let value = if empty || infinite { None } else { unsafe { input.value(bound) } };
        pg_sys::RangeBound {
            val: value.unwrap_or(Datum::null()),
            infinite,
            inclusive: flags & inclusive_flag != 0,
            lower,
        }
    };
    let lower = end(true, pg_sys::RANGE_LB_INC, pg_sys::RANGE_LB_INF);
    let upper = end(false, pg_sys::RANGE_UB_INC, pg_sys::RANGE_UB_INF);
    // SAFETY: both bounds are of the range's subtype.
    unsafe {
        let cache = pg_sys::lookup_type_cache(range_type, pg_sys::TYPECACHE_RANGE_INFO as c_int);
        compat::make_range(cache, [lower, upper], empty).into()
    }
}

fn with_nulls(values: impl Iterator<Item = Option<Datum>>) -> (Vec<Datum>, Vec<bool>) {
    values.map(|value| (value.unwrap_or(Datum::null()), value.is_none())).unzip()
}

struct Input<'a>(&'a [u8]);

impl<'a> Input<'a> {
    fn take(&mut self, length: usize) -> &'a [u8] {
        self.0.split_off(..length).ok_or(StoreError::Damaged("a stored value")).or_raise()
    }

    fn integer(&mut self) -> i32 {
        let bytes = self.take(4);
        i32::from_be_bytes([bytes[0], bytes[1], bytes[2], bytes[3]])
    }

    /// A length, negative for NULL, and that many bytes.
    fn cell(&mut self) -> Option<&'a [u8]> {
        let length = usize::try_from(self.integer()).ok()?;
        Some(self.take(length))
    }

    unsafe fn value(&mut self, receiver: &mut Receiver) -> Option<Datum> {
        // SAFETY: the caller passes the receiver for this value's type.
        self.cell().map(|bytes| unsafe { receiver.receive(bytes) })
    }
}

//! Reads values in PostgreSQL's binary form.
//!
//! A stored value may break a domain's `NOT VALID` check and must still be readable. PostgreSQL's receive
//! functions run those checks, and for a few types do not take back what was sent. So containers that hold
//! such a type or a domain, at any depth, are taken apart here.

use std::ffi::{CStr, c_int};

use pgrx::pg_sys::{self, Datum, Oid};
use tailrace_store::StoreError;

use super::{copy_of, function_info, varlena_of};
use crate::{compat, shared::OrRaise};

/// The header of an array with one dimension.
const EMPTY_VECTOR_BYTES: usize = 20;

pub(crate) enum Receiver {
    Xml,
    /// `pg_node_tree`, which is text that no client may supply.
    Verbatim,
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
    /// A dropped field has no receiver.
    Composite {
        descriptor: pg_sys::TupleDesc,
        fields: Vec<Option<Receiver>>,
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

impl Receiver {
    pub(crate) unsafe fn of(type_oid: Oid) -> Self {
        // SAFETY: it only looks in the catalog.
        unsafe { Self::noting_special(type_oid, &mut false) }
    }

    unsafe fn noting_special(declared: Oid, is_special: &mut bool) -> Self {
        // SAFETY: it only looks in the catalog, and the descriptor is a copy that is never freed early.
        unsafe {
            let base = pg_sys::getBaseType(declared);
            let vector = |element_type| Self::Vector { element_type, element: Self::of(element_type).into() };
            let own = match base {
                pg_sys::XMLOID => Some(Self::Xml),
                pg_sys::PG_NODE_TREEOID => Some(Self::Verbatim),
                pg_sys::INT2VECTOROID => Some(vector(pg_sys::INT2OID)),
                pg_sys::OIDVECTOROID => Some(vector(pg_sys::OIDOID)),
                _ => None,
            };
            if let Some(own) = own {
                *is_special = true;
                return own;
            }
            let mut holds_special = false;
            let mut inner = |type_oid| Self::noting_special(type_oid, &mut holds_special);
            let container = match (pg_sys::get_element_type(base), pg_sys::get_typtype(base) as u8) {
                (element_type, _) if element_type != pg_sys::InvalidOid => {
                    Some(Self::Array { element_type, element: inner(element_type).into() })
                }
                (_, pg_sys::TYPTYPE_COMPOSITE) => {
                    let descriptor = pg_sys::lookup_rowtype_tupdesc_copy(base, -1);
                    let fields = compat::attributes(descriptor).iter();
                    let fields =
                        fields.map(|field| (!field.attisdropped).then(|| inner(field.atttypid))).collect();
                    Some(Self::Composite { descriptor, fields })
                }
                (_, pg_sys::TYPTYPE_RANGE) => Some(Self::Range {
                    range_type: base,
                    bound: inner(pg_sys::get_range_subtype(base)).into(),
                }),
                (_, pg_sys::TYPTYPE_MULTIRANGE) => {
                    let range_type = pg_sys::get_multirange_range(base);
                    Some(Self::Multirange {
                        multirange_type: base,
                        range_type,
                        range: inner(range_type).into(),
                    })
                }
                _ => None,
            };
            *is_special |= holds_special || base != declared;
            container.filter(|_| holds_special).unwrap_or_else(|| {
                let (mut function, mut parameter) = (pg_sys::InvalidOid, pg_sys::InvalidOid);
                pg_sys::getTypeBinaryInputInfo(base, &mut function, &mut parameter);
                Self::Function { receive: function_info(function), parameter }
            })
        }
    }

    pub(crate) unsafe fn receive(&mut self, bytes: &[u8]) -> Datum {
        let mut input = Input(bytes);
        // SAFETY: receive functions check their bytes, and each container gets values of its own parts' types.
        unsafe {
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
                    pg_sys::ReceiveFunctionCall(&mut **receive, &mut buffer, *parameter, -1)
                }
                Self::Xml => varlena_of(&stored_xml(bytes)),
                Self::Verbatim => varlena_of(bytes),
                Self::Vector { element_type: pg_sys::OIDOID, .. } if bytes.len() <= EMPTY_VECTOR_BYTES => {
                    pg_sys::buildoidvector(std::ptr::null(), 0).into()
                }
                Self::Vector { .. } if bytes.len() <= EMPTY_VECTOR_BYTES => {
                    pg_sys::buildint2vector(std::ptr::null(), 0).into()
                }
                Self::Array { element_type, element } | Self::Vector { element_type, element } => {
                    array(*element_type, element, input)
                }
                Self::Composite { descriptor, fields } => {
                    let _field_count = input.integer();
                    let values = fields.iter_mut().map(|field| {
                        let field = field.as_mut()?;
                        let _type_oid = input.integer();
                        input.value(field)
                    });
                    let (mut datums, mut nulls) = with_nulls(values);
                    let tuple = pg_sys::heap_form_tuple(*descriptor, datums.as_mut_ptr(), nulls.as_mut_ptr());
                    pg_sys::HeapTupleHeaderGetDatum((*tuple).t_data)
                }
                Self::Range { range_type, bound } => range(*range_type, bound, input),
                Self::Multirange { multirange_type, range_type, range } => {
                    let mut ranges: Vec<*mut pg_sys::RangeType> = (0..input.integer())
                        .filter_map(|_| input.value(range))
                        .map(Datum::cast_mut_ptr)
                        .collect();
                    let cache = pg_sys::lookup_type_cache(*range_type, pg_sys::TYPECACHE_RANGE_INFO as c_int);
                    pg_sys::ffi::pg_guard_ffi_boundary(|| {
                        make_multirange(*multirange_type, cache, ranges.len() as i32, ranges.as_mut_ptr())
                    })
                }
            }
        }
    }
}

/// Sending adds a declaration with the encoding, unless that is UTF-8. Without one it drops a leading newline, as
/// the output would do again.
fn stored_xml(sent: &[u8]) -> Vec<u8> {
    const START: &[u8] = br#"<?xml version=""#;
    // SAFETY: the name is a constant.
    let encoding = unsafe { CStr::from_ptr(pg_sys::GetDatabaseEncodingName()) }.to_bytes();
    let attribute = [br#"" encoding=""#, encoding, b"\""].concat();
    let declared = sent.strip_prefix(START).and_then(|rest| {
        let (version, rest) = rest.split_at(rest.iter().position(|&byte| byte == b'"')?);
        Some((version, rest.strip_prefix(&attribute[..])?))
    });
    match declared {
        Some((b"1.0", [b'?', b'>', stored @ ..])) => stored.into(),
        Some((version, rest)) => [START, version, b"\"", rest].concat(),
        None if sent.starts_with(b"\n") => [b"\n", sent].concat(),
        None => sent.into(),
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
    unsafe fn value(&mut self, receiver: &mut Receiver) -> Option<Datum> {
        let length = usize::try_from(self.integer()).ok()?;
        // SAFETY: the caller passes the receiver for this value's type.
        Some(unsafe { receiver.receive(self.take(length)) })
    }
}

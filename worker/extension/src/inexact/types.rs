//! Which types' values may differ from the primary's in what they do not print.

use std::ffi::CStr;

use pgrx::pg_sys::{self, Oid, SysCacheIdentifier};
use tailrace_model::TypeSupport;

use crate::{compat, syscache};

/// The names in C of the output functions that are known to print all of a value. Nothing in the catalog tells that, and
/// no test on a node can, since the digits that were lost never arrive.
const EXACT_OUTPUT: &[&CStr] = &[
    // Types that are declared over PostgreSQL's own code, as `citext` is.
    c"boolout",
    c"byteaout",
    c"charout",
    c"float4out",
    c"float8out",
    c"int2out",
    c"int4out",
    c"int8out",
    c"numeric_out",
    c"oidout",
    c"textout",
    c"uuid_out",
    c"varcharout",
    // contrib
    c"bqarr_out",
    c"cube_out",
    c"ean13_out",
    c"hstore_out",
    c"isn_out",
    c"lquery_out",
    c"ltree_out",
    c"ltxtq_out",
    // PostGIS, which prints these in hexadecimal, and pgvector
    c"LWGEOM_out",
    c"RASTER_out",
    c"geography_out",
    c"halfvec_out",
    c"sparsevec_out",
    c"vector_out",
];

/// Whether the text of a type that nests no other may lack some of the value.
pub(crate) fn prints_inexactly(base_type: Oid) -> bool {
    if base_type.to_u32() < pg_sys::FirstNormalObjectId {
        return TypeSupport::of(base_type.to_u32()).inexact_part == Some(base_type.to_u32());
    }
    let output = syscache::output_function(base_type);
    let symbol = syscache::texts(SysCacheIdentifier::PROCOID, output, [pg_sys::Anum_pg_proc_prosrc]);
    symbol.is_none_or(|[symbol]| !EXACT_OUTPUT.contains(&symbol.as_c_str()))
}

/// The types within this one that print inexactly. An anonymous record could hold any, and stands for itself.
pub(super) fn inexact_parts(type_oid: Oid) -> Vec<Oid> {
    if [pg_sys::RECORDOID, pg_sys::RECORDARRAYOID].contains(&type_oid) {
        return vec![pg_sys::RECORDOID];
    }
    // The row types of most catalogs come after these.
    if type_oid.to_u32() < pg_sys::FirstGenbkiObjectId && !CATALOG_ROWS.contains(&type_oid.to_u32()) {
        return Vec::from_iter(TypeSupport::of(type_oid.to_u32()).inexact_part.map(Oid::from));
    }
    let base = syscache::base_type(type_oid);
    match syscache::type_kind(base) {
        _ if base != type_oid => inexact_parts(base),
        pg_sys::TYPTYPE_COMPOSITE => field_types(base).into_iter().flat_map(inexact_parts).collect(),
        pg_sys::TYPTYPE_RANGE => inexact_parts(syscache::range_subtype(base)),
        pg_sys::TYPTYPE_MULTIRANGE => inexact_parts(syscache::multirange_range(base)),
        pg_sys::TYPTYPE_BASE => match syscache::element_type(base) {
            pg_sys::InvalidOid => Vec::from_iter(prints_inexactly(base).then_some(base)),
            element => inexact_parts(element),
        },
        _ => Vec::new(),
    }
}

fn field_types(composite: Oid) -> Vec<Oid> {
    // SAFETY: the descriptor is a copy, which is freed after its last use.
    unsafe {
        let descriptor = pg_sys::lookup_rowtype_tupdesc_copy(composite, -1);
        let fields = compat::attributes(descriptor).iter().filter(|field| !field.attisdropped);
        let types = fields.map(|field| field.atttypid).collect();
        pg_sys::FreeTupleDesc(descriptor);
        types
    }
}

/// The rows of `pg_type` and `pg_proc`, and their arrays.
const CATALOG_ROWS: [u32; 4] = [71, 81, 210, 272];

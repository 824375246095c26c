//! Which types' values may differ from the primary's in what they do not print.

use std::ffi::CStr;

use pgrx::pg_sys::{self, Oid, SysCacheIdentifier};
use tailrace_model::TypeSupport;

use crate::{compat, guard::cached_texts};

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
    let (mut output, mut is_varlena) = (pg_sys::InvalidOid, false);
    // SAFETY: it only looks in the catalog.
    unsafe { pg_sys::getTypeOutputInfo(base_type, &mut output, &mut is_varlena) };
    let symbol = cached_texts(SysCacheIdentifier::PROCOID, output, [pg_sys::Anum_pg_proc_prosrc]);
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
    // SAFETY: it only looks in the catalog, and the descriptor is released after its last use.
    unsafe {
        let base = pg_sys::getBaseType(type_oid);
        match pg_sys::get_typtype(base) as u8 {
            _ if base != type_oid => inexact_parts(base),
            pg_sys::TYPTYPE_COMPOSITE => {
                let descriptor = pg_sys::lookup_rowtype_tupdesc_copy(base, -1);
                let fields = compat::attributes(descriptor).iter().filter(|field| !field.attisdropped);
                let parts = fields.flat_map(|field| inexact_parts(field.atttypid)).collect();
                pg_sys::FreeTupleDesc(descriptor);
                parts
            }
            pg_sys::TYPTYPE_RANGE => inexact_parts(pg_sys::get_range_subtype(base)),
            pg_sys::TYPTYPE_MULTIRANGE => inexact_parts(pg_sys::get_multirange_range(base)),
            pg_sys::TYPTYPE_BASE => match pg_sys::get_element_type(base) {
                pg_sys::InvalidOid => Vec::from_iter(prints_inexactly(base).then_some(base)),
                element => inexact_parts(element),
            },
            _ => Vec::new(),
        }
    }
}

/// The rows of `pg_type` and `pg_proc`, and their arrays.
const CATALOG_ROWS: [u32; 4] = [71, 81, 210, 272];

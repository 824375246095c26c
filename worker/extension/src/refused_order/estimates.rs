//! Keeps the planner from ordering text for the sake of an estimate.

use std::borrow::Cow;

use pgrx::{
    IntoDatum, pg_guard,
    pg_sys::{self, Datum, FunctionCallInfo, ffi::pg_guard_ffi_boundary},
};

use crate::builtins;

/// The planner's own guess for a condition on an array.
const ARRAY_SELECTIVITY: f64 = 0.005;
/// If common values and nulls make up more of a column, the planner looks for the least and greatest of them.
const NEARLY_ALL: f32 = 0.9999;

static mut ARRAY_ESTIMATOR: Option<builtins::Code> = None;

pub(super) unsafe fn install() {
    // SAFETY: the caller is the only thread.
    unsafe { ARRAY_ESTIMATOR = builtins::replace(pg_sys::F_ARRAYCONTSEL, estimate_array_condition) };
}

/// PostgreSQL's estimator sorts the elements of the constant.
#[pg_guard]
unsafe extern "C-unwind" fn estimate_array_condition(call: FunctionCallInfo) -> Datum {
    // SAFETY: the call goes on to the code that it was meant for.
    unsafe {
        match ARRAY_ESTIMATOR {
            Some(original) if (*call).fncollation == pg_sys::InvalidOid => {
                pg_guard_ffi_boundary(|| original(call))
            }
            _ => ARRAY_SELECTIVITY.into_datum().expect("a float is never null"),
        }
    }
}

/// A row of `pg_statistic`, in binary form, without the parts that the planner would search by the order of text.
pub(crate) fn without_order<'a>(column_type: u32, fields: &[Option<&'a [u8]>]) -> Vec<Option<Cow<'a, [u8]>>> {
    let mut row = Vec::from_iter(fields.iter().map(|field| field.map(Cow::Borrowed)));
    // The words of a `tsvector` are searched by their bytes.
    if !super::is_on() || column_type == pg_sys::TSVECTOROID.to_u32() {
        return row;
    }
    let field = |number: u32| fields.get(number as usize - 1).copied().flatten();
    let nulls = field(pg_sys::Anum_pg_statistic_stanullfrac).map_or(0.0, float);
    for slot in 0..pg_sys::STATISTIC_NUM_SLOTS {
        let has_text = column_type == pg_sys::JSONBOID.to_u32()
            || field(pg_sys::Anum_pg_statistic_stacoll1 + slot)
                == Some(&pg_sys::DEFAULT_COLLATION_OID.to_u32().to_be_bytes());
        if !has_text || field(pg_sys::Anum_pg_statistic_stavalues1 + slot).is_none() {
            continue;
        }
        let (kind, numbers) =
            (pg_sys::Anum_pg_statistic_stakind1 + slot, pg_sys::Anum_pg_statistic_stanumbers1 + slot);
        if field(kind) == Some(&(pg_sys::STATISTIC_KIND_MCV as i16).to_be_bytes()) && nulls < NEARLY_ALL {
            row[numbers as usize - 1] = field(numbers).map(|array| capped(array, NEARLY_ALL - nulls).into());
        } else {
            row.iter_mut()
                .skip(kind as usize - 1)
                .step_by(pg_sys::STATISTIC_NUM_SLOTS as usize)
                .for_each(|it| *it = None);
        }
    }
    row
}

/// Scales an array of frequencies down, so that they sum to `most` or less.
fn capped(array: &[u8], most: f32) -> Vec<u8> {
    const HEADER: usize = 20;
    let mut array = array.to_vec();
    // Each element follows its length.
    let (elements, _) = array.get_mut(HEADER..).unwrap_or_default().as_chunks_mut::<8>();
    let factor = (most / elements.iter().map(|element| float(&element[4..])).sum::<f32>()).min(1.0);
    for element in elements {
        let scaled = float(&element[4..]) * factor;
        element[4..].copy_from_slice(&scaled.to_be_bytes());
    }
    array
}

fn float(bytes: &[u8]) -> f32 {
    bytes.try_into().map_or(0.0, f32::from_be_bytes)
}

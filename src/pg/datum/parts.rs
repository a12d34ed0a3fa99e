//! Takes apart the constants that have parts, with `deconstruct_array` and `range_deserialize`.

use std::ffi::c_int;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, Oid};

use crate::pg::node::Expr;
use crate::pg::{catalog, guard, memory, text};

/// The elements of an array constant or constructor, as the planner's `op ANY` sees them.
pub fn elements(array: Expr) -> Option<Vec<Expr>> {
    let array = array.without_relabel();
    if let Some(constructor) = array.get::<pg_sys::ArrayExpr>() {
        return (!constructor.multidims).then(|| array.arguments());
    }
    let datum = array.constant()??;
    catalog::valid(catalog::element_type(array.type_id()))?;
    let (mut length, mut by_value, mut align) = (0, false, 0);
    let (mut values, mut nulls, mut count) = (null_mut(), null_mut(), 0);
    // SAFETY: the constant is an array, which names its own element type. The server allocates
    // `count` values and flags, and the values point into the array.
    unsafe {
        let array = pg_sys::pg_detoast_datum(datum.cast_mut_ptr()).cast::<pg_sys::ArrayType>();
        let element = (*array).elemtype;
        pg_sys::get_typlenbyvalalign(element, &raw mut length, &raw mut by_value, &raw mut align);
        let (values_out, nulls_out) = (&raw mut values, &raw mut nulls);
        let length = c_int::from(length);
        pg_sys::deconstruct_array(
            array,
            element,
            length,
            by_value,
            align,
            values_out,
            nulls_out,
            &raw mut count,
        );
        let model = *Expr::new_null(element).get::<pg_sys::Const>()?;
        let constants = (0..count as usize).map(|index| {
            guard::check_for_interrupts();
            Expr::of(memory::allocate(pg_sys::Const {
                constvalue: *values.add(index),
                constisnull: *nulls.add(index),
                ..model
            }))
        });
        Some(constants.collect())
    }
}

/// A range constant. Each bound is a constant and whether it is included.
pub struct RangeValue {
    pub subtype: Oid,
    pub family: Oid,
    pub collation: Oid,
    pub empty: bool,
    pub low: Option<(Expr, bool)>,
    pub high: Option<(Expr, bool)>,
}

impl RangeValue {
    pub fn of(constant: Expr) -> Option<Self> {
        let type_id =
            Some(catalog::base_type(constant.type_id())).filter(|t| catalog::is_range(*t))?;
        let datum = constant.constant()??;
        let [mut low, mut high] = [pg_sys::RangeBound::default(); 2];
        let mut empty = false;
        // SAFETY: the constant is a range of this type, and its bounds point into it.
        unsafe {
            let info = pg_sys::lookup_type_cache(type_id, pg_sys::TYPECACHE_RANGE_INFO as c_int);
            let range = pg_sys::pg_detoast_datum(datum.cast_mut_ptr()).cast();
            pg_sys::range_deserialize(info, range, &raw mut low, &raw mut high, &raw mut empty);
            let subtype = catalog::base_type((*(*info).rngelemtype).type_id);
            let ordering = catalog::ordering(subtype);
            let standard = ordering.filter(|order| {
                catalog::family_comparator(order.family, order.declared, order.declared)
                    == Some((*info).rng_cmp_proc_finfo.fn_oid)
            });
            let bound = |bound: pg_sys::RangeBound| {
                (!empty && !bound.infinite).then(|| {
                    (
                        Expr::new_constant(subtype, Some(bound.val)),
                        bound.inclusive,
                    )
                })
            };
            Some(Self {
                subtype,
                family: standard.map_or(Oid::INVALID, |order| order.family),
                collation: (*info).rng_collation,
                empty,
                low: bound(low),
                high: bound(high),
            })
        }
    }
}

/// The elements of an array that are not NULL.
///
/// # Safety
/// `array` has that type.
pub(in crate::pg) unsafe fn present(array_type: Oid, array: Datum) -> impl Iterator<Item = Datum> {
    // SAFETY: the caller's promise.
    let all = elements(unsafe { Expr::new_constant(array_type, Some(array)) });
    all.into_iter()
        .flatten()
        .filter_map(|element| element.constant()?)
}

/// # Safety
/// `array` is a `name[]`.
pub(in crate::pg) unsafe fn names(array: Datum) -> Vec<String> {
    // SAFETY: the caller's promise; a name is a C string.
    unsafe {
        present(pg_sys::NAMEARRAYOID, array)
            .map(|name| text::read(name.cast_mut_ptr()))
            .collect()
    }
}

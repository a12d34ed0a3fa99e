//! Takes apart the constants that have parts: arrays, ranges and LIKE patterns.

use std::ffi::c_int;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid};

use crate::estimate::Pattern;
use crate::pg::column::{TypeScale, Values};
use crate::pg::node::{self, Expr};
use crate::pg::{catalog, guard, text};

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
        let model = *Expr::new_constant(element, None).get::<pg_sys::Const>()?;
        let constants = (0..count as usize).map(|index| {
            guard::check_for_interrupts();
            Expr::of(node::allocate(pg_sys::Const {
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

/// Reads a LIKE pattern up to its first unescaped wildcard.
pub fn pattern(source: &[u8], scale: Option<&TypeScale>, values: &Values) -> Pattern {
    let mut prefix = Vec::new();
    let mut literals: Option<usize> = None;
    let mut characters = text::characters(source);
    while let Some(character) = characters.next() {
        let literal = match character {
            b"%" | b"_" => None,
            b"\\" => characters.next(),
            _ => Some(character),
        };
        match (literal, &mut literals) {
            (Some(character), None) => prefix.extend(character),
            (Some(_), Some(count)) => *count += 1,
            (None, seen) => _ = seen.get_or_insert(0),
        }
    }
    if literals.is_some() && prefix.is_empty() {
        return Pattern::Unanchored;
    }
    let Some(scale) = scale.filter(|scale| scale.is_string() && scale.admit(pg_sys::TEXTOID))
    else {
        return Pattern::Unknown;
    };
    let low = values.add_text(&prefix);
    literals.map_or(Pattern::Exact(low), |literals| Pattern::Prefix {
        low,
        high: values.add_text(&scale.alphabet().highest_with_prefix(&prefix)),
        literals,
    })
}

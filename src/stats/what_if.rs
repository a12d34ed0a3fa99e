//! Applies the what-if statistics that an explanation was given to the columns that they name.

use std::rc::Rc;

use pgrx::pg_sys::Oid;

use crate::estimate::what_if::{GivenColumn, GivenIndex, Literal, WhatIf};
use crate::estimate::{Column, Common, Distribution, Extremes, Value};
use crate::pg::catalog;
use crate::pg::datum::Values;
use crate::pg::error::{Code, Error, amending};
use crate::pg::node::Expr;

pub struct WhatIfStats {
    figures: WhatIf,
    /// The planner's expression for each of `figures.columns`, in their order.
    columns: Vec<Expr>,
}

pub fn invalid(cause: impl AsRef<str>) -> Error {
    let message = format!("invalid statistics: {}", cause.as_ref());
    Error::new(Code::ERRCODE_INVALID_PARAMETER_VALUE, message)
}

impl WhatIfStats {
    pub fn parse(json: &str) -> WhatIf {
        WhatIf::parse(json).unwrap_or_else(|cause| invalid(cause).raise())
    }

    pub fn new(figures: WhatIf, columns: Vec<Expr>) -> Self {
        let columns = columns.into_iter().map(Expr::without_relabel).collect();
        Self { figures, columns }
    }

    pub fn columns(&self) -> &[Expr] {
        &self.columns
    }

    pub fn index(&self, name: &str) -> Option<&GivenIndex> {
        self.figures.indexes.get(name)
    }

    pub fn rows(&self) -> Option<f64> {
        self.figures.rows.map(|rows| rows.0)
    }

    pub fn sampled_rows(&self) -> Option<f64> {
        self.figures.sampled_rows.map(|rows| rows.0)
    }

    /// Whether figures were given for `expr`. Raises an error if they contradict themselves.
    pub fn apply(&self, expr: Expr, column: &mut Column, values: &Values) -> bool {
        let mut named = self.figures.columns.iter().zip(&self.columns);
        let Some(((name, given), _)) = named.find(|(_, known)| known.same(expr)) else {
            return false;
        };
        let reader = Reader {
            name,
            type_id: catalog::base_type(expr.type_id()),
            values,
        };
        reader.apply(given, column, self.figures.sampled_rows.is_some());
        true
    }
}

struct Reader<'a> {
    name: &'a str,
    type_id: Oid,
    values: &'a Values,
}

impl Reader<'_> {
    fn refuse(&self, cause: &str) -> ! {
        invalid(format!("columns.{}: {cause}", self.name)).raise()
    }

    fn value(&self, key: &str, source: &str) -> Value {
        let place = format!("It is given as columns.{}.{key} in statistics.", self.name);
        amending(
            || self.values.parse(self.type_id, source),
            |error| error.detail(place),
        )
    }

    fn apply(&self, given: &GivenColumn, column: &mut Column, sample_is_given: bool) {
        let stored_extremes = column.extremes();
        let scale = column.scale.as_deref();
        let statistics = &mut column.statistics;
        if let Some(distinct) = given.distinct {
            statistics.distinct = (distinct.0 > 0.0).then(|| distinct.0.max(1.0));
            statistics.unique = false;
        }
        let nulls = given.null_fraction.map(|fraction| fraction.0);
        statistics.null_fraction = nulls.or(statistics.null_fraction);
        statistics.indexed = given.indexed.unwrap_or(statistics.indexed);
        (statistics.gap, statistics.has_wide_values) = (None, false);

        statistics.distribution = given.counts.as_ref().map(|counts| {
            let total: f64 = counts.values().map(|count| count.0).sum();
            let nulls = *statistics.null_fraction.get_or_insert(0.0);
            let sampled = statistics.sampled_rows;
            let common = counts.iter().map(|(value, count)| Common {
                value: self.value("counts", value),
                frequency: count.0 / sampled,
            });
            let listed = Distribution::new(common.collect(), Vec::new(), nulls, scale);
            let listed = listed.unwrap_or_else(|_| {
                let advice = if sample_is_given { "" } else { "; give sampled_rows" };
                self.refuse(&format!(
                    "the counts add up to {total}, more than the {} sampled rows that are not NULL{advice}",
                    (sampled * (1.0 - nulls)).round()
                ))
            });
            let twice = |pair: &[Common]| scale.is_some_and(|s| s.compare(pair[0].value, pair[1].value).is_eq());
            if listed.common().windows(2).any(twice) {
                self.refuse("counts names one value twice");
            }
            Rc::new(listed)
        });

        let read = |key: &str, text: &Option<Literal>| Some(self.value(key, &text.as_ref()?.0));
        let (min, max) = (read("min", &given.min), read("max", &given.max));
        let (low, high) = (
            read("low2key", &given.low2key),
            read("high2key", &given.high2key),
        );
        let Some(scale) = scale else {
            return;
        };
        let ascending = [min, low, high, max].into_iter().flatten();
        if !ascending.is_sorted_by(|a, b| scale.compare(*a, *b).is_le()) {
            self.refuse("min, low2key, high2key and max must be in ascending order");
        }
        let counted = statistics.distribution.as_ref();
        let known = stored_extremes.or_else(|| Extremes::of(counted?, scale, 0.0));
        let min = min.or(known.map(|k| k.min)).or(low);
        let max = max.or(known.map(|k| k.max)).or(high);
        statistics.given_extremes = min.zip(max).map(|(min, max)| {
            // A second value from the catalog may not fit the ends that were given.
            let inside = |value: &Value| {
                scale.compare(min, *value).is_le() && scale.compare(*value, max).is_le()
            };
            let second_min = known.map(|k| k.second_min).filter(inside);
            let second_max = known.map(|k| k.second_max).filter(inside);
            Extremes {
                min,
                second_min: low.or(second_min).unwrap_or(min),
                second_max: high.or(second_max).unwrap_or(max),
                max,
                exact: (low.is_some() && high.is_some()) || known.is_none_or(|k| k.exact),
            }
        });
    }
}

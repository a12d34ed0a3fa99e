//! Choosing the values that a clause is run on, and the rows that each stands for. `probe.rs` and
//! `join.rs` estimate from them, and `monotone.rs` and `one_to_one.rs` test expressions on them.

use crate::estimate::{Column, Evidence, Program, Value, Verdict, Weakness};
use crate::model::histogram::NEGLIGIBLE;

#[derive(Clone, Copy, Debug)]
pub struct Point {
    /// `None` is NULL.
    pub value: Option<Value>,
    /// The share of the table's rows.
    pub weight: f64,
    /// The point stands for other values too, as a histogram bound does.
    pub rare: bool,
}

/// NULL, the common values and the histogram bounds. The weights sum to 1, less any rest that
/// is unlisted. The bounds are taken as a fair sample of the rest, as in `histogram_selectivity()`.
/// The server's callers of that drop the first and the last, which here count half.
pub fn known(column: &Column) -> Result<Vec<Point>, Weakness> {
    let statistics = &column.statistics;
    let missing = || statistics.gap.clone().unwrap_or(Weakness::NoValues);
    let distribution = statistics.distribution.as_ref().ok_or_else(missing)?;
    let point = |value: Option<Value>, weight: f64, rare: bool| Point {
        value,
        weight,
        rare,
    };
    let mut points = Vec::new();
    if column.null_fraction() > 0.0 {
        points.push(point(None, column.null_fraction(), false));
    }
    let (common, bounds, rest) = (distribution.common(), distribution.bounds(), column.rest());
    points.extend(
        common
            .iter()
            .map(|c| point(Some(c.value), c.frequency, false)),
    );
    if rest >= NEGLIGIBLE && !column.is_rest_unlisted() {
        // With no histogram, one value is left over, which is taken to be like the common ones.
        let stand_ins: Vec<Value> = match bounds {
            [] => distribution.known_values().collect(),
            _ => bounds.to_vec(),
        };
        let ends = [0, bounds.len().wrapping_sub(1)];
        let shares = stand_ins.len() - usize::from(!bounds.is_empty());
        points.extend(stand_ins.iter().enumerate().map(|(index, value)| {
            let half = !bounds.is_empty() && ends.contains(&index);
            let weight = rest / shares as f64 * if half { 0.5 } else { 1.0 };
            point(Some(*value), weight, true)
        }));
    }
    if points.is_empty() {
        return Err(missing());
    }
    Ok(points)
}

/// At most `limit` of the points, evenly spaced by weight.
pub fn thin(points: Vec<Point>, limit: usize) -> Vec<Point> {
    if points.len() <= limit {
        return points;
    }
    let step = points.iter().map(|point| point.weight).sum::<f64>() / limit as f64;
    let mut passed = step / 2.0;
    let mut taken = 0.0;
    let kept = points.into_iter().filter_map(|point| {
        passed += point.weight;
        let draws = (passed / step).floor() - taken;
        taken += draws;
        (draws > 0.0).then_some(Point {
            weight: draws * step,
            ..point
        })
    });
    kept.take(limit).collect()
}

/// Whether the column has nearly every whole number from its lowest bound to its highest.
pub fn is_dense(column: &Column) -> bool {
    /// Well above the half that a column of even numbers has. Otherwise a guess.
    const NEARLY_ALL: f64 = 0.75;
    let slots = || {
        let (distribution, scale) = column.ordered().filter(|(_, scale)| scale.is_whole())?;
        let (first, last) = (
            *distribution.bounds().first()?,
            *distribution.bounds().last()?,
        );
        Some(scale.span(first, first, last)?.width + 1.0)
    };
    slots().is_some_and(|slots| column.other_values() >= NEARLY_ALL * slots)
}

/// `each` new values in every bucket, or none if the type cannot make them.
pub fn spread(column: &Column, each: usize) -> Vec<Value> {
    /// Irrational steps keep the values from falling into step with a periodic predicate. This is
    /// (√5 - 1) / 2, the golden ratio's fractional part.
    const GOLDEN: f64 = 0.618_033_988_749_895;
    let Some((distribution, scale)) = column.ordered() else {
        return Vec::new();
    };
    let mut values = Vec::new();
    let mut phase = 0.0_f64;
    for bucket in distribution.bounds().windows(2) {
        for index in 0..each {
            phase = (phase + GOLDEN).fract();
            let fraction = (index as f64 + phase) / each as f64;
            let value = scale.interpolate(bucket[0], bucket[1], fraction);
            values.extend(value.filter(|value| distribution.frequency(scale, *value).is_none()));
        }
    }
    values
}

/// Every combination of one point from each of several columns, taken as independent.
pub struct Grid {
    axes: Vec<Vec<Point>>,
    complete: bool,
}

impl Grid {
    /// Thins the program's inputs until it can afford every combination, and there are at most
    /// `most`. Short ones stay whole.
    pub fn new(
        evidence: &dyn Evidence,
        program: &dyn Program,
        most: usize,
    ) -> Result<Self, Weakness> {
        /// With fewer points than this, one hit or miss decides the estimate. A guess.
        const FEWEST: usize = 4;
        let (columns, limit) = (program.inputs(), program.affordable().min(most));
        if columns.len() > 1
            && columns
                .iter()
                .any(|id| evidence.column(*id).is_rest_unlisted())
        {
            return Err(Weakness::NoValues);
        }
        let axes = columns.iter().map(|id| known(&evidence.column(*id)));
        let mut axes: Vec<Vec<Point>> = axes.collect::<Result<_, _>>()?;
        let mut order: Vec<usize> = (0..axes.len()).collect();
        order.sort_by_key(|index| axes[*index].len());
        let mut left = limit;
        let mut complete = true;
        for (done, index) in order.into_iter().enumerate() {
            // The 1e-9 keeps an exact root from being rounded down.
            let fair = ((left as f64).powf(1.0 / (axes.len() - done) as f64) + 1e-9) as usize;
            if fair < FEWEST.min(axes[index].len()) {
                return Err(program.shortfall());
            }
            complete &= axes[index].len() <= fair;
            axes[index] = thin(std::mem::take(&mut axes[index]), fair);
            left /= axes[index].len().max(1);
        }
        Ok(Self { axes, complete })
    }

    /// Whether no column had to be thinned.
    pub fn is_complete(&self) -> bool {
        self.complete
    }

    pub fn len(&self) -> usize {
        self.axes.iter().map(Vec::len).product()
    }

    /// The points of one combination, in column order.
    pub fn combination(&self, mut index: usize) -> impl Iterator<Item = Point> {
        self.axes.iter().map(move |axis| {
            let point = axis[index % axis.len()];
            index /= axis.len();
            point
        })
    }

    /// The combination's number among those of the `kept` columns alone.
    pub fn project(&self, mut index: usize, kept: &[bool]) -> usize {
        let mut projected = 0;
        for (axis, kept) in self.axes.iter().zip(kept) {
            if *kept {
                projected = projected * axis.len() + index % axis.len();
            }
            index /= axis.len();
        }
        projected
    }

    pub fn weight(&self, index: usize) -> f64 {
        self.combination(index).map(|point| point.weight).product()
    }

    /// The weight of the combinations that the clause's guards let through.
    pub fn weight_met(&self, verdicts: &[Verdict]) -> Result<f64, Weakness> {
        let guarded = (0..self.len()).filter(|index| verdicts[*index] == Verdict::Guarded);
        let met = 1.0 - guarded.map(|index| self.weight(index)).sum::<f64>();
        (met > NEGLIGIBLE).then_some(met).ok_or(Weakness::Guarded)
    }

    pub fn is_rare(&self, index: usize) -> bool {
        self.combination(index).any(|point| point.rare)
    }

    /// All combinations, as a program takes them.
    pub fn rows(&self) -> Vec<Option<Value>> {
        let points = (0..self.len()).flat_map(|index| self.combination(index));
        points.map(|point| point.value).collect()
    }
}

/// The selectivity of something that none of `tried` stand-ins for `distinct` values showed. It
/// lies between one value and one stand-in; their geometric mean is wrong by the smallest ratio.
///
/// That knows nothing of the clause. If the server has a constant for it, missing every stand-in
/// speaks only against a selectivity of more than one of them.
pub fn unseen(tried: usize, distinct: f64, servers: Option<f64>) -> f64 {
    let tried = tried.max(1) as f64;
    let mean = (tried * distinct.max(1.0)).sqrt().recip();
    servers.map_or(mean, |selectivity| selectivity.min(tried.recip()).max(mean))
}

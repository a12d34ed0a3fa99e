//! Turns the sampled rows of one table into a uniform draw from a join that the table is part of.

/// The rows that are kept, and how many rows of the join each of them makes.
pub struct Draw {
    pub rows: Vec<usize>,
    pub weights: Vec<f64>,
    /// The chance that a row of the table which is in the join was drawn.
    pub rate: f64,
    /// The join's rows over those that are accounted for.
    pub rest: f64,
}

impl Draw {
    /// `known` has each sampled row's chance of being in the join, and its rows there if it is. They
    /// were drawn from `table_rows`. Whatever else it takes to arrive at `joined_rows` is taken to be
    /// independent of them. `None` if no row is left.
    pub fn of(known: &[(f32, f32)], table_rows: f64, joined_rows: f64) -> Option<Self> {
        let rate = known.len() as f64 / table_rows;
        let made: f64 = known
            .iter()
            .map(|(chance, rows)| f64::from(chance * rows))
            .sum();
        let rest = Some(joined_rows * rate / made).filter(|rest| rest.is_finite())?;
        let survival = |rows: f32| match rest < 1.0 {
            true if rows == 1.0 => rest,
            true => 1.0 - (1.0 - rest).powf(rows.into()),
            false => 1.0,
        };
        let survivals: Vec<f64> = known.iter().map(|(_, rows)| survival(*rows)).collect();
        let chances = || {
            known
                .iter()
                .zip(&survivals)
                .map(|((chance, _), own)| f64::from(*chance) * own)
        };
        // A loss that all rows share only makes the table smaller, so none need be dropped for it.
        let scale = chances().fold(rate, f64::max).recip();
        let (mut draw, mut due) = (
            Self {
                rows: Vec::with_capacity(known.len()),
                weights: Vec::with_capacity(known.len()),
                rate: (rate * scale).min(1.0),
                rest,
            },
            0.5,
        );
        for (row, chance) in chances().enumerate() {
            due += chance * scale;
            if due >= 1.0 {
                due -= 1.0;
                draw.rows.push(row);
                draw.weights
                    .push(f64::from(known[row].1) * rest / survivals[row]);
            }
        }
        (!draw.rows.is_empty()).then_some(draw)
    }
}

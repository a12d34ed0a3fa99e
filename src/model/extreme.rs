//! How well the highest or lowest known value of a column stands for the true one.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fidelity {
    /// It is the true one, or as common.
    Exact,
    /// It is near, so it serves a range and no equality.
    Near,
    /// The values thin out towards it, so the true one is further out and has hardly a row.
    Rare,
}

/// A known value: its place on the number line, if it has one, and how often it was met.
#[derive(Clone, Copy)]
pub struct Point {
    pub position: Option<f64>,
    pub rows: f64,
    /// It was met so often itself, and does not stand for a bucket of others.
    pub is_counted: bool,
}

/// The end is judged by so many rows. It has thinned out if they lie so many times further apart than
/// those of the middle half. Choices.
const END_ROWS: f64 = 8.0;
const THINNER: f64 = 8.0;

/// The points start from the extreme.
pub fn fidelity(points: &[Point]) -> Fidelity {
    let reaching = |wanted: f64| {
        let mut rows = 0.0;
        let place = points.iter().position(|point| {
            rows += point.rows;
            rows >= wanted
        });
        (place.unwrap_or(points.len() - 1), rows)
    };
    let (last, end_rows) = reaching(END_ROWS);
    if points[0].is_counted && (last as f64) < END_ROWS / 2.0 {
        return Fidelity::Exact;
    }
    let all: f64 = points.iter().map(|point| point.rows).sum();
    let width = |a: usize, b: usize| Some((points[a].position? - points.get(b)?.position?).abs());
    let widths = width(0, last.max(1)).zip(width(reaching(all / 4.0).0, reaching(all * 0.75).0));
    match widths.is_some_and(|(end, middle)| end / end_rows > THINNER * middle / (all / 2.0)) {
        true => Fidelity::Rare,
        false => Fidelity::Near,
    }
}

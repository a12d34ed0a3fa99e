//! Equalities. Each side's values are numbered so that equal ones share a number, and the rows of
//! each number are multiplied. No pair is looked at.

use std::hash::Hash;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::partners::Partners;
use super::{Side, cautious, own_pair_weight};
use crate::estimate::{Dictionary, SampledColumn, Scale, Value};
use crate::sample::combine::{Count, Prior};

/// A key is hot if it has this many of a side's rows, and this share of them. Whether its few
/// partners were sampled is then luck, which would sway the whole count. Both are guesses.
const HOT_ROWS: u32 = 8;
const HOT_SHARE: f64 = 0.01;
/// With more of the outer rows on such keys, the count says too little of a semi join. A guess.
const MOST_UNDECIDED: f64 = 0.1;

/// Where the code of each of a side's rows is found.
enum Coding {
    Stored(Rc<dyn SampledColumn>),
    Listed(Vec<u32>),
}

/// One side of an equality, on the rows of a [`Side`].
pub struct Operand {
    coding: Coding,
    /// How many rows have each code.
    rows: Vec<u32>,
    /// Those of the codes that some row has, NULL aside.
    values: Vec<(u32, Value)>,
    is_sorted: bool,
}

impl Operand {
    pub fn of_column(dictionary: &Dictionary, side: &Side) -> Self {
        let (codes, mut rows) = (dictionary.column.codes(), vec![0; dictionary.end()]);
        for row in side.rows.iter() {
            rows[codes.get(*row as usize)] += 1;
        }
        let mut values = Vec::with_capacity(rows.len().min(side.rows.len()));
        for (place, rows) in rows[1..].iter().enumerate() {
            if *rows > 0 {
                values.push((place as u32 + 1, dictionary.column.value(place)));
            }
        }
        Self {
            coding: Coding::Stored(dictionary.column.clone()),
            rows,
            values,
            is_sorted: dictionary.sorted,
        }
    }

    /// `codes` has each row's place in `results`.
    pub fn of_results(codes: Vec<u32>, results: &[Option<Value>]) -> Self {
        let (values, mut rows) = ((0..).zip(results), vec![0; results.len()]);
        for code in &codes {
            rows[*code as usize] += 1;
        }
        Self {
            rows,
            coding: Coding::Listed(codes),
            values: values
                .filter_map(|(code, value)| Some((code, (*value)?)))
                .collect(),
            is_sorted: false,
        }
    }
}

/// Gives each row of each side a key, which it shares with its partners. Key 0 is NULL.
pub struct Keys {
    codings: [Coding; 2],
    /// For each side, the key of each code.
    numbers: [Vec<u32>; 2],
    /// The rows of each key on each side. NULL has none.
    pub(super) rows: Vec<[u32; 2]>,
}

impl Keys {
    fn numbered(operands: [Operand; 2], numbers: [Vec<u32>; 2], last: u32) -> Self {
        let mut rows = vec![[0; 2]; last as usize + 1];
        for (side, operand) in operands.iter().enumerate() {
            for (code, _) in &operand.values {
                rows[numbers[side][*code as usize] as usize][side] += operand.rows[*code as usize];
            }
        }
        Self {
            codings: operands.map(|operand| operand.coding),
            numbers,
            rows,
        }
    }

    /// The key of each row of one side.
    pub(super) fn of_rows(&self, sides: &[Side; 2], side: usize) -> Vec<u32> {
        let numbers = &self.numbers[side];
        match &self.codings[side] {
            Coding::Listed(codes) => codes.iter().map(|code| numbers[*code as usize]).collect(),
            Coding::Stored(column) => {
                let (codes, rows) = (column.codes(), sides[side].rows.iter());
                rows.map(|row| numbers[codes.get(*row as usize)]).collect()
            }
        }
    }

    pub fn by_order(mut operands: [Operand; 2], scale: &dyn Scale) -> Self {
        for operand in operands.iter_mut().filter(|operand| !operand.is_sorted) {
            operand.values.sort_by(|a, b| scale.compare(a.1, b.1));
        }
        let mut numbers = operands
            .each_ref()
            .map(|operand| vec![0; operand.rows.len()]);
        let [mut left, mut right] = operands.each_ref().map(|own| &own.values[..]);
        let mut last = 0;
        while let ([(_, a), ..], [(_, b), ..]) = (left, right) {
            let order = scale.compare(*a, *b);
            last += 1;
            let take = |values: &mut &[(u32, Value)], numbers: &mut [u32]| {
                while let Some((code, value)) = values.split_off_first() {
                    numbers[*code as usize] = last;
                    // Values can be equal and not the same, as 1.0 and 1.00 are.
                    let differs = |next: &(u32, Value)| scale.compare(next.1, *value).is_ne();
                    if order.is_ne() || values.first().is_none_or(differs) {
                        break;
                    }
                }
            };
            if order.is_le() {
                take(&mut left, &mut numbers[0]);
            }
            if order.is_ge() {
                take(&mut right, &mut numbers[1]);
            }
        }
        for (numbers, rest) in numbers.iter_mut().zip([left, right]) {
            for (code, _) in rest {
                last += 1;
                numbers[*code as usize] = last;
            }
        }
        Self::numbered(operands, numbers, last)
    }

    /// For values that are equal just if their contents are.
    pub fn by_content<T: Eq + Hash>(operands: [Operand; 2], content: impl Fn(Value) -> T) -> Self {
        let mut known = FxHashMap::default();
        known.reserve(operands[0].values.len().max(operands[1].values.len()));
        let numbers = operands.each_ref().map(|operand| {
            let mut numbers = vec![0; operand.rows.len()];
            for (code, value) in &operand.values {
                let next = known.len() as u32 + 1;
                numbers[*code as usize] = *known.entry(content(*value)).or_insert(next);
            }
            numbers
        });
        Self::numbered(operands, numbers, known.len() as u32)
    }

    /// The keys of two equalities together.
    #[must_use]
    pub fn and(&self, other: &Self, sides: &[Side; 2]) -> Self {
        let (mut known, mut rows) = (FxHashMap::default(), vec![[0; 2]]);
        let codings = [0, 1].map(|side| {
            let mut keys = self.of_rows(sides, side);
            for (own, theirs) in keys.iter_mut().zip(other.of_rows(sides, side)) {
                if *own == 0 || theirs == 0 {
                    *own = 0;
                    continue;
                }
                *own = *known.entry((*own, theirs)).or_insert_with(|| {
                    rows.push([0; 2]);
                    rows.len() as u32 - 1
                });
                rows[*own as usize][side] += 1;
            }
            Coding::Listed(keys)
        });
        let numbers = [(); 2].map(|()| (0..rows.len() as u32).collect());
        Self {
            codings,
            numbers,
            rows,
        }
    }

    /// In a self join, the places on the first side of the rows that match themselves.
    fn own_matches(&self, sides: &[Side; 2]) -> Vec<usize> {
        if own_pair_weight(sides).is_none() {
            return Vec::new();
        }
        let keys = [0, 1].map(|side| self.of_rows(sides, side));
        let mut theirs = sides[1].rows.iter().zip(&keys[1]).peekable();
        let matches = |place: &usize| {
            let (row, key) = (&sides[0].rows[*place], &keys[0][*place]);
            while theirs.next_if(|other| other.0 < row).is_some() {}
            *key != 0 && theirs.peek() == Some(&(row, key))
        };
        (0..sides[0].rows.len()).filter(matches).collect()
    }

    /// The share of the pairs that match, where the statistics expect `expected`. The matching rows
    /// outside a sample are assumed to have as many partners, on average, as those in it.
    pub fn selectivity(&self, sides: &[Side; 2], expected: f64) -> f64 {
        let sizes = sides.each_ref().map(|side| side.rows.len() as f64);
        let all = sizes[0] * sizes[1];
        let (mut pairs, mut hits, mut hot_pairs, mut hot_share) = (0, [0; 2], 0.0, 0.0);
        for rows in &self.rows {
            let (many, few) = if rows[0] > rows[1] { (0, 1) } else { (1, 0) };
            if is_hot(rows[many], &sides[many]) && rows[few] < HOT_ROWS && !sides[few].is_whole() {
                // Each row gets about the usual partners, unless the sample refutes or exceeds that.
                let (seen, usual) = (f64::from(rows[few]), expected * sizes[few]);
                let likely = seen.max(1.0) * usual / (usual + 1.0);
                hot_pairs += f64::from(rows[many]) * likely.max(seen * sides[few].coverage);
                hot_share += f64::from(rows[many]) / sizes[many];
            } else if rows[few] > 0 {
                pairs += rows[0] as usize * rows[1] as usize;
                hits = [hits[0] + rows[0] as usize, hits[1] + rows[1] as usize];
            }
        }
        if sides.iter().all(Side::is_whole) {
            return pairs as f64 / all;
        }
        let own = self.own_matches(sides).len().min(pairs);
        let own_share = own as f64 * own_pair_weight(sides).unwrap_or(0.0) / all;
        let (pairs, expected) = (pairs - own, expected * (1.0 - hot_share) - own_share);

        // The hits that are independent of each other are the rows of a side that is not whole.
        let is_first = sides[1].is_whole() || (!sides[0].is_whole() && hits[0] <= hits[1]);
        let (part, other) = if is_first { (0, 1) } else { (1, 0) };
        let hits = hits[part].min(pairs);
        let per_hit = pairs.max(1) as f64 / hits.max(1) as f64 / sizes[other];
        let count = Count {
            hits,
            tried: sides[part].rows.len(),
            population: sides[part].population() / sides[other].coverage,
        };
        let expected = (expected / per_hit).clamp(0.0, 1.0);
        let matched = match sides[other].is_whole() {
            true => count.selectivity(Prior::informed(expected)),
            false => cautious(count, expected),
        };
        matched * per_hit + own_share + hot_pairs / all
    }

    /// The share of the first side's rows that have a match. `selectivity` is that of the pairs.
    pub fn matched_share(&self, sides: &[Side; 2], selectivity: f64) -> Option<f64> {
        let is_undecided = |[own, others]: &&[u32; 2]| is_hot(*own, &sides[0]) && *others < 2;
        let hot = self.rows.iter().filter(is_undecided);
        let undecided = f64::from(hot.map(|[own, _]| own).sum::<u32>());
        if !sides[1].is_whole() && undecided > MOST_UNDECIDED * sides[0].rows.len() as f64 {
            return None;
        }
        let keys = self.of_rows(sides, 0).into_iter();
        let mut found: Vec<u32> = keys.map(|key| self.rows[key as usize][1]).collect();
        for place in self.own_matches(sides) {
            found[place] = Partners::PLENTY;
        }
        Partners::of(&found, found.len(), 1.0).matched_share(sides, selectivity)
    }
}

fn is_hot(rows: u32, side: &Side) -> bool {
    rows >= HOT_ROWS && f64::from(rows) >= HOT_SHARE * side.rows.len() as f64
}

//! One bit for each sampled row.

use super::kernels;
use crate::estimate::{Connective, Truth};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Bitmap {
    /// Bits past `rows` are zero.
    words: Vec<u64>,
    rows: usize,
}

impl Bitmap {
    pub(super) fn from_words(words: Vec<u64>, rows: usize) -> Self {
        Self { words, rows }
    }

    pub fn none(rows: usize) -> Self {
        Self::from_words(vec![0; rows.div_ceil(64)], rows)
    }

    pub fn from_fn(rows: usize, mut is_set: impl FnMut(usize) -> bool) -> Self {
        let mut bitmap = Self::none(rows);
        for row in 0..rows {
            bitmap.words[row / 64] |= u64::from(is_set(row)) << (row % 64);
        }
        bitmap
    }

    pub fn has(&self, row: usize) -> bool {
        self.words[row / 64] >> (row % 64) & 1 == 1
    }

    pub fn count(&self) -> usize {
        kernels::count_both(&self.words, &self.words)
    }

    pub fn count_with(&self, other: &Self) -> usize {
        kernels::count_both(&self.words, &other.words)
    }

    pub fn merge(&mut self, connective: Connective, other: &Self) {
        let pairs = self.words.iter_mut().zip(&other.words);
        match connective {
            Connective::And => pairs.for_each(|(word, other)| *word &= other),
            Connective::Or => pairs.for_each(|(word, other)| *word |= other),
        }
    }

    #[must_use]
    pub fn inverted(mut self) -> Self {
        self.words.iter_mut().for_each(|word| *word = !*word);
        if let (Some(last), spare @ 1..) = (self.words.last_mut(), self.rows % 64) {
            *last &= (1 << spare) - 1;
        }
        self
    }
}

/// The rows for which a clause is true, and those for which it is NULL, if there are any.
#[derive(Clone, Debug)]
pub struct Marks {
    pub holds: Bitmap,
    pub unknown: Option<Bitmap>,
}

impl Marks {
    fn holds_or_unknown(&self) -> Bitmap {
        let mut rows = self.holds.clone();
        self.unknown
            .iter()
            .for_each(|unknown| rows.merge(Connective::Or, unknown));
        rows
    }

    #[must_use]
    pub fn under(self, truth: Truth) -> Self {
        let mut holds = if truth.inverts {
            self.holds_or_unknown().inverted()
        } else {
            self.holds
        };
        if let (Some(true), Some(unknown)) = (truth.on_null, &self.unknown) {
            holds.merge(Connective::Or, unknown);
        }
        Self {
            holds,
            unknown: self.unknown.filter(|_| truth.on_null.is_none()),
        }
    }

    /// AND and OR each act alike on the rows that are true and on those that are not false.
    pub fn combine(connective: Connective, parts: &[&Self]) -> Option<Self> {
        let fold = |rows: &dyn Fn(&Self) -> Bitmap| {
            let mut all = rows(parts.first()?);
            parts[1..]
                .iter()
                .for_each(|part| all.merge(connective, &rows(part)));
            Some(all)
        };
        let holds = fold(&|part| part.holds.clone())?;
        let unknown = parts.iter().any(|part| part.unknown.is_some()).then(|| {
            let mut unknown = holds.clone().inverted();
            unknown.merge(Connective::And, &fold(&Self::holds_or_unknown)?);
            Some(unknown)
        });
        Some(Self {
            holds,
            unknown: unknown.flatten(),
        })
    }
}

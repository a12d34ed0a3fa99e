//! What the user's code has said of each value so far in one estimate, for `program.rs`. A column's
//! statistics and its sample have many of the same values, and sampled rows repeat them.

use std::cell::RefCell;
use std::collections::hash_map::Entry;

use rustc_hash::FxHashMap;

use crate::estimate::{Value, Verdict, Weakness};
use crate::pg::node::Expr;

/// The place of a value's verdict in a list of them.
type Places = FxHashMap<Option<Value>, usize>;

type Known = (Expr, Places, Vec<Verdict>);

/// By the fingerprint of the code, which has one input and no gate.
#[derive(Default)]
pub struct Verdicts(RefCell<FxHashMap<u64, Known>>);

impl Verdicts {
    /// `run` is given the values that are new to the code, each once.
    pub fn of(
        &self,
        code: Expr,
        values: &[Option<Value>],
        run: impl FnOnce(&[Option<Value>]) -> Result<Vec<Verdict>, Weakness>,
    ) -> Result<Vec<Verdict>, Weakness> {
        let fingerprint = code.fingerprint();
        let known = self.0.borrow_mut().remove(&fingerprint);
        let (_, mut places, mut verdicts) = known.filter(|known| known.0.same(code)).unwrap_or((
            code,
            Places::default(),
            Vec::new(),
        ));
        places.reserve(values.len());
        let mut new = Vec::new();
        let place = |value: &Option<Value>| match places.entry(*value) {
            Entry::Occupied(known) => *known.get(),
            Entry::Vacant(unknown) => {
                new.push(*value);
                *unknown.insert(verdicts.len() + new.len() - 1)
            }
        };
        let wanted: Vec<usize> = values.iter().map(place).collect();
        verdicts.extend(run(&new)?);
        let found = wanted.into_iter().map(|place| verdicts[place]).collect();
        self.0
            .borrow_mut()
            .insert(fingerprint, (code, places, verdicts));
        Ok(found)
    }
}

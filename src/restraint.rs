//! Judges from a statement's run times whether a repair has made it clearly slower.
//!
//! Runs with different constants are not alike, so a verdict can be wrong. The runs under stock's
//! estimates therefore test it, and can overturn it once. No statement changes sides more than twice.

use bytemuck::{Pod, Zeroable};

/// "Clearly slower" is so many times as slow, and by so many milliseconds. All here are choices.
const SLOWER: f64 = 2.0;
const MARGIN_MS: f64 = 1.0;
/// So many runs of a new plan decide, or one fewer if they are so much slower.
const TRIAL_RUNS: u32 = 3;
const FAR_SLOWER: f64 = 10.0;
/// The verdict stands unless `TRIAL_RUNS` of the next so many runs are no faster.
const APPEAL_RUNS: u32 = 20;

const KEPT: usize = 5;

/// The latest few of something.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Latest {
    values: [u32; KEPT],
    count: u32,
}

impl Latest {
    fn push(&mut self, value: u32) {
        self.values.rotate_right(1);
        (self.values[0], self.count) = (value, (self.count + 1).min(KEPT as u32));
    }

    fn all(&self) -> &[u32] {
        &self.values[..KEPT.min(self.count as usize)]
    }

    fn push_time(&mut self, milliseconds: f64) {
        self.push((milliseconds as f32).to_bits());
    }

    /// In rising order.
    fn times(&self) -> Vec<f64> {
        let mut all: Vec<f64> = self
            .all()
            .iter()
            .map(|bits| f32::from_bits(*bits).into())
            .collect();
        all.sort_by(f64::total_cmp);
        all
    }

    /// The lower median, since a first run finds the caches cold.
    fn usual_time(&self) -> f64 {
        let all = self.times();
        all.get(all.len().saturating_sub(1) / 2)
            .copied()
            .unwrap_or(0.0)
    }
}

#[derive(Clone, Copy)]
pub struct Timed {
    pub milliseconds: f64,
    /// It tells one plan from another.
    pub shape: u32,
    /// It began after the statement was restrained.
    pub is_stocks: bool,
    /// The time is only a lower bound.
    pub is_cancelled: bool,
    /// A count that each repair in the database raises.
    pub repairs: u64,
}

const FREE: u32 = 0;
const RESTRAINED: u32 = 1;
const ACQUITTED: u32 = 2;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct History {
    /// The plans that have been accepted, and their times.
    shapes: Latest,
    before: Latest,
    /// The times of other plans since.
    after: Latest,
    /// The count when the last plan was accepted.
    repairs: u64,
    verdict: u32,
    appeal_runs: u16,
    appeal_slow: u16,
}

impl History {
    pub fn is_restrained(&self) -> bool {
        self.verdict == RESTRAINED
    }

    /// Whether each run matters now, however short.
    pub fn is_undecided(&self) -> bool {
        match self.verdict {
            FREE => self.after.count > 0,
            RESTRAINED => u32::from(self.appeal_runs) < APPEAL_RUNS,
            _ => false,
        }
    }

    /// The usual milliseconds before the repair and after it.
    pub fn times(&self) -> [f64; 2] {
        [self.before.usual_time(), self.after.usual_time()]
    }

    pub fn note(&mut self, run: Timed) {
        match self.verdict {
            FREE => self.judge(run),
            RESTRAINED if run.is_stocks && self.is_undecided() => self.review(run),
            _ => {}
        }
    }

    fn accept(&mut self, run: Timed) {
        if !self.shapes.all().contains(&run.shape) {
            self.shapes.push(run.shape);
            self.repairs = run.repairs;
        }
    }

    fn judge(&mut self, run: Timed) {
        let usual = self.before.usual_time();
        let is_slower = |time: f64, by: f64| time > by * usual + MARGIN_MS;
        if self.before.count == 0
            || run.repairs == self.repairs
            || self.shapes.all().contains(&run.shape)
        {
            if !run.is_cancelled || run.milliseconds > usual {
                self.accept(run);
                self.before.push_time(run.milliseconds);
            }
            return;
        }
        if run.is_cancelled && !is_slower(run.milliseconds, SLOWER) {
            return;
        }
        self.after.push_time(run.milliseconds);
        let (runs, best) = (self.after.count, self.after.times()[0]);
        if runs >= TRIAL_RUNS - u32::from(is_slower(best, FAR_SLOWER)) {
            if is_slower(best, SLOWER) {
                self.verdict = RESTRAINED;
            } else {
                self.accept(run);
                self.before = std::mem::replace(&mut self.after, Latest::zeroed());
                self.repairs = run.repairs;
            }
        }
    }

    fn review(&mut self, run: Timed) {
        self.appeal_runs += 1;
        self.appeal_slow += u16::from(run.milliseconds >= self.after.times()[0]);
        if u32::from(self.appeal_slow) >= TRIAL_RUNS {
            self.verdict = ACQUITTED;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each run is its milliseconds, its plan and the repairs so far.
    fn after(runs: &[(f64, u32, u64)]) -> History {
        let mut history = History::zeroed();
        for &(milliseconds, shape, repairs) in runs {
            let is_stocks = history.is_restrained();
            history.note(Timed {
                milliseconds,
                shape,
                is_stocks,
                is_cancelled: false,
                repairs,
            });
        }
        history
    }

    const BEFORE: [(f64, u32, u64); 3] = [(90.0, 1, 0), (10.0, 1, 0), (11.0, 1, 0)];
    const SLOW: (f64, u32, u64) = (40.0, 2, 1);

    fn is_restrained(later: &[(f64, u32, u64)]) -> bool {
        after(&[&BEFORE, later].concat()).is_restrained()
    }

    #[test]
    fn three_slow_runs_of_a_new_plan_decide_and_two_far_slower() {
        assert!(!is_restrained(&[SLOW; 2]));
        assert!(is_restrained(&[SLOW; 3]));
        assert!(is_restrained(&[(400.0, 2, 1); 2]));
        assert!(!is_restrained(&[
            SLOW,
            (12.0, 2, 1),
            SLOW,
            SLOW,
            SLOW,
            SLOW
        ]));
    }

    #[test]
    fn only_a_new_plan_after_a_repair_is_blamed() {
        assert!(!is_restrained(&[(40.0, 1, 1); 9]));
        assert!(!is_restrained(&[(40.0, 2, 0); 9]));
    }

    #[test]
    fn a_small_loss_is_borne() {
        assert!(!after(&[(0.1, 1, 0), (0.9, 2, 1), (0.9, 2, 1), (0.9, 2, 1)]).is_restrained());
    }

    #[test]
    fn a_verdict_is_overturned_once_and_only_early() {
        let (stock_fast, stock_slow) = ((10.0, 1, 1), (45.0, 1, 1));
        let overturned = [[SLOW; 3], [stock_slow; 3]].concat();
        assert!(!is_restrained(&overturned));
        assert!(!is_restrained(
            &[&overturned[..], &[(900.0, 3, 2); 9]].concat()
        ));
        assert!(is_restrained(
            &[&[SLOW; 3][..], &[stock_fast; 20], &[stock_slow; 9]].concat()
        ));
    }
}

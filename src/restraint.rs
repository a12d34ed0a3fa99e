//! Judges from a statement's run times whether a new plan has made it clearly slower. Such a plan is
//! barred: whenever our estimates lead to it, the statement is planned with stock's instead.
//!
//! Runs with different constants are not alike, so a verdict can be wrong. A plan is therefore cleared,
//! and not tried again, if stock's estimates lead to it too, or turn out no faster.

use bytemuck::{Pod, Zeroable};

/// "Clearly slower" is so many times as slow, and by so many milliseconds. All here are choices.
const SLOWER: f64 = 2.0;
const MARGIN_MS: f64 = 1.0;
/// So many runs of a new plan decide, or one fewer if they are so much slower.
const TRIAL_RUNS: u32 = 3;
const FAR_SLOWER: f64 = 10.0;
/// The verdict stands unless `TRIAL_RUNS` of the first so many runs of stock's plan are no faster.
const APPEAL_RUNS: u32 = 20;
/// The mean time is that of about so many runs.
const MEAN_OF: u64 = 100;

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

    fn has(&self, value: u32) -> bool {
        self.all().contains(&value)
    }

    fn remove(&mut self, value: u32) {
        let before = std::mem::replace(self, Self::zeroed());
        before
            .all()
            .iter()
            .rev()
            .filter(|own| **own != value)
            .for_each(|own| self.push(*own));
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
    /// Stock's plan took the place of a barred one.
    pub is_replaced: bool,
    /// The time is only a lower bound.
    pub is_cancelled: bool,
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct History {
    /// The shapes of plans.
    accepted: Latest,
    barred: Latest,
    cleared: Latest,
    /// The times of the plans that are not on trial, and the slow ones of those that are.
    usual: Latest,
    trial: Latest,
    /// Those of the usual runs but the first, and their count. The mean remembers rare, costly constants.
    mean_ms: f64,
    runs: u64,
    /// At the last verdict, the usual time and the best of the trial.
    verdict_ms: [f64; 2],
    appeal_runs: u32,
    appeal_slow: u32,
}

impl History {
    pub fn is_restrained(&self) -> bool {
        self.barred.count > 0
    }

    pub fn bars(&self, shape: u32) -> bool {
        self.barred.has(shape)
    }

    /// Whether a plan is to be compared with stock's before it is run.
    pub fn doubts(&self, shape: u32) -> bool {
        self.bars(shape) || (self.is_on_trial() && !self.knows(shape))
    }

    pub fn is_on_trial(&self) -> bool {
        self.trial.count > 0
    }

    /// Whether each run matters now, however short.
    pub fn is_undecided(&self) -> bool {
        self.is_on_trial() || self.is_on_appeal()
    }

    /// The milliseconds before the plan that was last barred, and with it.
    pub fn times(&self) -> [f64; 2] {
        self.verdict_ms
    }

    fn is_on_appeal(&self) -> bool {
        self.is_restrained() && self.appeal_runs < APPEAL_RUNS
    }

    fn knows(&self, shape: u32) -> bool {
        self.accepted.has(shape) || self.cleared.has(shape)
    }

    /// Stock's estimates lead to this plan, so ours are not to blame for it.
    pub fn clear(&mut self, shape: u32) {
        if self.doubts(shape) {
            self.barred.remove(shape);
            self.cleared.push(shape);
            (self.trial, self.appeal_runs) = (Latest::zeroed(), APPEAL_RUNS);
        }
    }

    pub fn note(&mut self, run: Timed) {
        // Other connections may still have a barred plan.
        if self.bars(run.shape) {
            return;
        }
        if run.is_replaced && self.is_on_appeal() {
            self.appeal_runs += 1;
            self.appeal_slow += u32::from(run.milliseconds >= self.verdict_ms[1]);
            if self.appeal_slow >= TRIAL_RUNS {
                self.clear(self.barred.values[0]);
            }
        }
        let (usual, mean) = (self.usual.usual_time(), self.mean_ms);
        let is_slower = |time: f64, by: f64| time > (by * usual + MARGIN_MS).max(mean);
        if self.usual.count > 0 && !self.knows(run.shape) && is_slower(run.milliseconds, SLOWER) {
            self.trial.push_time(run.milliseconds);
            let best = self.trial.times()[0];
            if self.trial.count >= TRIAL_RUNS - u32::from(is_slower(best, FAR_SLOWER)) {
                self.barred.push(run.shape);
                (self.trial, self.verdict_ms) = (Latest::zeroed(), [usual, best]);
                (self.appeal_runs, self.appeal_slow) = (0, 0);
            }
        } else if !run.is_cancelled || self.usual.count == 0 || is_slower(run.milliseconds, SLOWER)
        {
            if !self.knows(run.shape) {
                self.accepted.push(run.shape);
                self.trial = Latest::zeroed();
            }
            self.usual.push_time(run.milliseconds);
            if self.runs > 0 {
                self.mean_ms += (run.milliseconds - mean) / self.runs.min(MEAN_OF) as f64;
            }
            self.runs += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each run is its milliseconds and its plan. They follow three of plan 1, the first of them cold.
    fn after(runs: &[&[(f64, u32)]]) -> History {
        let mut history = History::zeroed();
        for (milliseconds, shape) in
            [&[(90.0, 1), (10.0, 1), (11.0, 1)], &runs.concat()[..]].concat()
        {
            history.note(Timed {
                milliseconds,
                shape,
                is_replaced: history.is_restrained() && shape == 1,
                is_cancelled: false,
            });
        }
        history
    }

    const SLOW: (f64, u32) = (40.0, 2);

    #[test]
    fn three_slow_runs_of_a_new_plan_decide_and_two_far_slower() {
        assert!(!after(&[&[SLOW; 2]]).is_restrained());
        assert!(after(&[&[SLOW; 3]]).bars(2));
        assert!(after(&[&[(400.0, 2); 2]]).bars(2));
        assert!(!after(&[&[SLOW, (12.0, 2)], &[SLOW; 9]]).is_restrained());
        assert!(!after(&[&[(40.0, 1); 9]]).is_restrained());
    }

    #[test]
    fn a_plan_for_rare_constants_is_compared_with_those() {
        let mix = |costly: (f64, u32)| [&[costly][..], &[(0.02, 1); 11]].concat().repeat(4);
        assert!(!after(&[&mix((1500.0, 1)), &mix((3.0, 2))]).is_restrained());
    }

    #[test]
    fn runs_that_kept_our_plan_do_not_use_up_the_appeal() {
        assert!(!after(&[&[SLOW; 3], &[(5.0, 3); 50], &[(900.0, 1); 3]]).is_restrained());
    }

    #[test]
    fn late_runs_of_the_barred_plan_change_nothing() {
        assert!(after(&[&[SLOW; 30]]).bars(2));
    }

    #[test]
    fn a_verdict_is_overturned_only_early_and_only_for_its_plan() {
        let (fast, slow) = ([(10.0, 1); 20], [(45.0, 1); 3]);
        assert!(!after(&[&[SLOW; 3], &slow, &fast, &[SLOW; 9]]).is_restrained());
        assert!(after(&[&[SLOW; 3], &slow, &fast, &[(40.0, 3); 3]]).bars(3));
        assert!(after(&[&[SLOW; 3], &fast, &slow]).bars(2));
    }

    #[test]
    fn a_plan_that_stock_has_too_is_cleared() {
        for runs in [1, 3] {
            let mut history = after(&[&vec![SLOW; runs]]);
            assert!(history.doubts(2) && !history.doubts(1));
            history.clear(2);
            assert!(!history.doubts(2) && !history.is_restrained() && !history.is_undecided());
        }
    }
}

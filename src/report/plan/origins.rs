//! Tells the steps at which an error starts from those that only inherit one, and ranks them.

use super::{Kind, Step, q_error};

/// An estimate is wrong from this factor on, and matters if it is about so many rows. A step adds to
/// what it inherits if that leaves the second factor unexplained. Choices.
pub const WRONG: f64 = 3.0;
const FEWEST_ROWS: f64 = 100.0;
const ADDED: f64 = 2.0;

/// An ordered scan has gone too far when it has read so many times the rows expected. A choice.
const FAR: f64 = 10.0;

/// What the executor has counted of one node, for each loop. It tells cheaply whether to look for origins.
#[derive(Clone, Copy)]
pub struct Count {
    pub rows: f64,
    pub actual_rows: f64,
    pub loops: f64,
    /// Those that an index scan read and did not keep.
    pub skipped_in_order: f64,
}

impl Count {
    pub fn is_wrong(&self) -> bool {
        q_error(self.rows, self.actual_rows) >= WRONG
            && self.rows.max(self.actual_rows) * self.loops >= FEWEST_ROWS
    }

    pub fn may_be_origin(&self) -> bool {
        self.is_wrong()
            || self.actual_rows + self.skipped_in_order >= FAR * FEWEST_ROWS
                && self.skipped_in_order > 0.0
    }
}

pub struct Origin {
    pub step: usize,
    /// What the error may have cost, in no unit.
    pub weight: f64,
    /// For an ordered scan that a LIMIT stops: the rows that it should have had to read, and did.
    pub walked: Option<(f64, f64)>,
}

/// The steps whose errors a step can inherit.
fn sources(steps: &[Step], place: usize) -> Vec<usize> {
    let step = &steps[place];
    match step
        .text("CTE Name")
        .filter(|_| step.is_type(&["CTE Scan"]))
    {
        Some(name) => {
            let is_it = |own: &Step| {
                own.text("Subplan Name")
                    .and_then(|own| own.strip_prefix("CTE "))
                    == Some(name)
            };
            steps[..place].iter().rposition(is_it).into_iter().collect()
        }
        None if step.is_type(&["Bitmap Heap Scan"]) || step.kind == Kind::Recursion => Vec::new(),
        None => step.inputs.clone(),
    }
}

struct Search<'a> {
    steps: &'a [Step],
    /// The step's rows are those of one lookup, and so a part of its join's estimate.
    is_lookup: &'a dyn Fn(usize) -> bool,
}

impl Search<'_> {
    /// The true rows over the plan's, which are handed on through a step that tells nothing itself.
    fn handed_on(&self, mut place: usize) -> f64 {
        loop {
            let step = &self.steps[place];
            let own = step
                .ratio()
                .filter(|_| step.kind != Kind::Relay || step.inputs.is_empty());
            match (own, sources(self.steps, place).first()) {
                _ if (self.is_lookup)(place) => return 1.0,
                (Some(ratio), _) => return ratio,
                (None, Some(source)) if *source > place => place = *source,
                (None, _) => return 1.0,
            }
        }
    }

    /// By how many times a step's error exceeds any that its inputs' errors could give it.
    fn added(&self, place: usize) -> Option<f64> {
        let (step, ratio) = (&self.steps[place], self.steps[place].ratio()?);
        let given: Vec<f64> = sources(self.steps, place)
            .into_iter()
            .map(|own| self.handed_on(own))
            .collect();
        let can_add = match step.kind {
            Kind::Scan => given.is_empty() || step.text("Filter").is_some(),
            Kind::Window => !step.conditions().is_empty(),
            Kind::Join | Kind::Group | Kind::Expansion | Kind::Recursion => true,
            _ => false,
        };
        let (most, least) = (
            given.iter().map(|own| own.max(1.0)).product::<f64>(),
            given.iter().map(|own| own.min(1.0)).product::<f64>(),
        );
        // An input with no row explains any shortfall.
        let is_empty = |own: &usize| {
            !(self.is_lookup)(*own) && self.steps[*own].actual_whole.is_some_and(|rows| rows < 1.0)
        };
        let least = if sources(self.steps, place).iter().any(is_empty) {
            0.0
        } else {
            least
        };
        // An anti join keeps the more rows the fewer its inner side has.
        let is_inverse = step
            .text("Join Type")
            .is_some_and(|own| own.ends_with("Anti"));
        let [most, least] = if is_inverse {
            [most / least, least / most]
        } else {
            [most, least]
        };
        (can_add && !(self.is_lookup)(place)).then(|| (ratio / most).max(least / ratio))
    }

    fn above(&self, place: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(self.steps[place].parent, |own| self.steps[*own].parent)
    }

    /// The time of the steps that were planned with the error: those that inherit it, and the one above.
    fn time_at_stake(&self, place: usize) -> f64 {
        let own_time = |step: &Step| {
            let is_repeated = |input: usize| step.is_type(&["Nested Loop"]) && input == 1;
            let once = step
                .inputs
                .iter()
                .enumerate()
                .filter(|own| !is_repeated(own.0));
            (step.milliseconds()
                - once
                    .map(|own| self.steps[*own.1].milliseconds())
                    .sum::<f64>())
            .max(0.0)
        };
        let gap = |step: &Step| (step.whole - step.actual_whole.unwrap_or(step.whole)).abs();
        let (mut time, mut below) = (own_time(&self.steps[place]), place);
        for above in self.above(place) {
            let step = &self.steps[above];
            time += own_time(step);
            let is_anothers =
                step.kind == Kind::Append && 2.0 * gap(&self.steps[below]) < gap(step);
            if is_anothers || self.handed_on(above).ln().abs() < ADDED.ln() {
                break;
            }
            below = above;
        }
        time
    }

    fn misjudged(&self, place: usize) -> Option<Origin> {
        let step = &self.steps[place];
        let added = self.added(place).filter(|added| *added >= ADDED)?;
        let rows = step.rows.max(step.actual_rows?) * step.loops();
        // Each round of a recursion is estimated as an average one.
        let is_in_round = |own: usize| {
            self.steps[own].kind == Kind::Recursion
                && self.steps[own]
                    .inputs
                    .last()
                    .is_some_and(|round| *round <= place)
        };
        (step.q_error()? >= WRONG && rows >= FEWEST_ROWS && !self.above(place).any(is_in_round))
            .then(|| Origin {
                step: place,
                weight: self.time_at_stake(place) * added.ln(),
                walked: None,
            })
    }

    /// The server expects a match once in so many rows of an ordered scan, wherever it is in the order.
    fn walked(&self, place: usize, table_rows: f64) -> Option<Origin> {
        let step = &self.steps[place];
        let is_limited = self
            .above(place)
            .any(|own| self.steps[own].kind == Kind::Limit);
        (step.may_stop
            && is_limited
            && step.is_type(&["Index Scan", "Index Only Scan"])
            && !(self.is_lookup)(place))
        .then_some(())?;
        let read = step.actual_rows? + step.number("Rows Removed by Filter")?;
        let expected = (step.actual_rows? + 1.0) * table_rows / step.whole.max(1.0);
        (read >= FAR * expected.max(FEWEST_ROWS)).then(|| Origin {
            step: place,
            weight: step.milliseconds() * q_error(expected, read).ln(),
            walked: Some((expected, read)),
        })
    }
}

/// The costliest comes first. `table_rows` gives those of the table that a step scans.
pub fn origins(
    steps: &[Step],
    is_lookup: &dyn Fn(usize) -> bool,
    table_rows: &dyn Fn(usize) -> Option<f64>,
) -> Vec<Origin> {
    let search = Search { steps, is_lookup };
    let at = |place: usize| {
        search
            .misjudged(place)
            .or_else(|| search.walked(place, table_rows(place)?))
    };
    let mut all: Vec<Origin> = (0..steps.len()).filter_map(at).collect();
    all.sort_by(|a, b| b.weight.total_cmp(&a.weight));
    all
}

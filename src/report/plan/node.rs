//! Reads the JSON of the server's EXPLAIN into a list of steps, and works out what their rows mean
//! under loops and parallel workers.

use serde::Deserialize;
use serde_json::Value;

use super::{Endings, q_error, stops};

/// Reading is recursive, and each level takes some kilobytes of the stack.
const DEEPEST: usize = 300;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    Scan,
    Join,
    Append,
    /// It makes one row of several.
    Group,
    Window,
    /// The set-returning functions of a select list.
    Expansion,
    Recursion,
    Limit,
    /// It returns the rows of its input, or one worker's part of a grouping.
    Relay,
    /// Its rows are not counted, or not comparable with the plan's.
    Uncounted,
}

pub struct Step {
    fields: serde_json::Map<String, Value>,
    pub kind: Kind,
    pub operation: String,
    pub depth: usize,
    pub parent: Option<usize>,
    /// The steps that give it rows, the outer one first. Subqueries are not among them.
    pub inputs: Vec<usize>,
    /// For one run, by one process, as EXPLAIN has them.
    pub rows: f64,
    pub actual_rows: Option<f64>,
    /// The same for all the processes that share a run.
    pub whole: f64,
    pub actual_whole: Option<f64>,
    /// It need not have been run to its end.
    pub may_stop: bool,
}

impl Step {
    pub fn text(&self, name: &str) -> Option<&str> {
        self.fields.get(name)?.as_str()
    }

    pub fn number(&self, name: &str) -> Option<f64> {
        self.fields.get(name)?.as_f64()
    }

    pub(super) fn is(&self, name: &str, values: &[&str]) -> bool {
        self.text(name).is_some_and(|own| values.contains(&own))
    }

    pub(super) fn flag(&self, name: &str) -> bool {
        self.fields.get(name) == Some(&Value::Bool(true))
    }

    pub fn is_type(&self, types: &[&str]) -> bool {
        self.is("Node Type", types)
    }

    pub fn loops(&self) -> f64 {
        self.number("Actual Loops").unwrap_or(0.0)
    }

    pub fn milliseconds(&self) -> f64 {
        self.number("Actual Total Time").unwrap_or(0.0) * self.loops()
    }

    /// Its conditions, as EXPLAIN prints them.
    pub fn conditions(&self) -> Vec<&str> {
        let names = [
            "Hash Cond",
            "Merge Cond",
            "Index Cond",
            "Recheck Cond",
            "Join Filter",
            "Run Condition",
            "Filter",
        ];
        names
            .into_iter()
            .filter_map(|name| self.text(name))
            .collect()
    }

    /// The true rows over the plan's. `None` if they are not known, as after an early stop.
    pub fn ratio(&self) -> Option<f64> {
        let actual = self.actual_whole.filter(|_| self.kind != Kind::Uncounted)?;
        (!self.may_stop || actual >= self.whole).then(|| actual.max(1.0) / self.whole.max(1.0))
    }

    pub fn q_error(&self) -> Option<f64> {
        self.ratio()
            .and(Some(q_error(self.whole, self.actual_whole?)))
    }

    fn classify(&self) -> Kind {
        match self.text("Node Type").unwrap_or_default() {
            "Nested Loop" | "Hash Join" | "Merge Join" => Kind::Join,
            "Append" | "Merge Append" => Kind::Append,
            "Aggregate" if self.is("Partial Mode", &["Partial"]) => Kind::Relay,
            "Aggregate" | "Group" | "Unique" | "SetOp" => Kind::Group,
            "WindowAgg" => Kind::Window,
            "ProjectSet" => Kind::Expansion,
            "Recursive Union" => Kind::Recursion,
            "Limit" => Kind::Limit,
            "BitmapAnd" | "BitmapOr" | "ModifyTable" => Kind::Uncounted,
            "Bitmap Index Scan" => Kind::Relay,
            other if other.ends_with("Scan") => Kind::Scan,
            _ => Kind::Relay,
        }
    }

    /// Much as the text form of EXPLAIN names it.
    fn name(&self) -> String {
        let kind = self.text("Node Type").unwrap_or_default();
        let mut name = match (kind, self.text("Strategy"), self.text("Join Type")) {
            ("Aggregate", Some("Hashed"), _) => "HashAggregate".to_owned(),
            ("Aggregate", Some("Sorted"), _) => "GroupAggregate".to_owned(),
            ("ModifyTable", ..) => self.text("Operation").unwrap_or(kind).to_owned(),
            (.., Some(join)) if join != "Inner" => {
                format!("{} {join} Join", kind.trim_end_matches(" Join"))
            }
            _ => kind.to_owned(),
        };
        let mode = self.text("Partial Mode").filter(|mode| *mode != "Simple");
        for prefix in mode
            .into_iter()
            .chain(self.flag("Parallel Aware").then_some("Parallel"))
        {
            name = format!("{prefix} {name}");
        }
        if self.is("Scan Direction", &["Backward"]) {
            name += " Backward";
        }
        if let Some(index) = self.text("Index Name") {
            name += &format!(" using {index}");
        }
        let target = ["Relation Name", "CTE Name", "Function Name"]
            .into_iter()
            .find_map(|name| self.text(name));
        let mut names: Vec<&str> = target.into_iter().chain(self.text("Alias")).collect();
        names.dedup();
        if !names.is_empty() {
            name += &format!(" on {}", names.join(" "));
        }
        self.text("Subplan Name")
            .map_or(name.clone(), |subplan| format!("{subplan}: {name}"))
    }
}

/// Each step comes before its children. `divisor` gives the planner's count of the processes that
/// share a run among so many workers. `None` if the plan is too deep.
pub fn steps(json: &str, endings: &Endings, divisor: impl Fn(i32) -> f64) -> Option<Vec<Step>> {
    let indent = json
        .lines()
        .map(|line| line.len() - line.trim_start().len())
        .max()?;
    (indent / 4 <= DEEPEST).then_some(())?;
    let mut reader = serde_json::Deserializer::from_str(json);
    reader.disable_recursion_limit();
    let mut pending = vec![(
        Value::deserialize(&mut reader).ok()?[0]["Plan"].take(),
        None,
    )];
    let mut all: Vec<Step> = Vec::new();
    while let Some((Value::Object(mut fields), parent)) = pending.pop() {
        let place = all.len();
        if let Some(Value::Array(children)) = fields.remove("Plans") {
            pending.extend(children.into_iter().rev().map(|child| (child, Some(place))));
        }
        let mut step = Step {
            fields,
            kind: Kind::Relay,
            operation: String::new(),
            depth: parent.map_or(0, |parent: usize| all[parent].depth + 1),
            parent,
            inputs: Vec::new(),
            rows: 0.0,
            actual_rows: None,
            whole: 0.0,
            actual_whole: None,
            may_stop: false,
        };
        (step.kind, step.operation) = (step.classify(), step.name());
        (step.rows, step.actual_rows) = (
            step.number("Plan Rows")?,
            step.number("Actual Rows").filter(|_| step.loops() > 0.0),
        );
        (step.whole, step.actual_whole) = (step.rows, step.actual_rows);
        if let Some(parent) = parent.filter(|_| step.text("Subplan Name").is_none()) {
            all[parent].inputs.push(place);
        }
        all.push(step);
    }
    stops::mark(&mut all, endings);
    for place in 0..all.len() {
        let is_gather = |step: &Step| step.number("Workers Planned").is_some();
        let spine =
            std::iter::successors(Some(&all[place]), |step| Some(&all[*step.inputs.first()?]));
        let is_shared = spine
            .take_while(|step| !is_gather(step))
            .any(|step| step.flag("Parallel Aware"));
        let mut above = std::iter::successors(Some(&all[place]), |step| Some(&all[step.parent?]));
        if let Some(gather) = above.find(|step| is_shared && is_gather(step)) {
            let (planned, runs) = (
                divisor(gather.number("Workers Planned")? as i32),
                gather.loops().max(1.0),
            );
            let step = &mut all[place];
            (step.whole, step.actual_whole) = (
                step.rows * planned,
                step.actual_rows.map(|rows| rows * step.loops() / runs),
            );
        }
    }
    Some(all)
}

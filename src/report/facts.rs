//! What is known about a clause and its tables. `explain/` fills these in, and `diagnosis.rs` makes
//! advice of them. Names are quoted as SQL needs them, unless a field says otherwise.

use crate::estimate::Weakness;

/// What is known about one clause.
#[derive(Debug, Default)]
pub struct Facts {
    pub weakness: Option<Weakness>,
    /// The tables whose columns it uses.
    pub sources: Vec<Source>,
    pub is_join: bool,
    pub form: Form,
    pub key: Option<Key>,
    /// The key is an expression with no statistics where the planner looks for them.
    pub is_expression: bool,
    pub has_parameter: bool,
    pub has_subquery: bool,
    pub calls_user_code: bool,
    /// Its key is the first of an index.
    pub is_indexed: bool,
    /// An outer join can put NULLs in the place of its columns.
    pub is_nullable: bool,
    /// The least and the greatest share of the rows that one value of the key has.
    pub frequencies: Option<(f64, f64)>,
    pub unestimated: Vec<Unestimated>,
    /// The type of a range's column, if the server cannot interpolate on it.
    pub uninterpolated: Option<String>,
    /// The statistics target of the key, or 0 if there is no key.
    pub target: f64,
    pub may_be_wide: bool,
    /// The clause is on one table, and nothing keeps it from being run on that table's rows.
    pub countable: bool,
    /// No view, policy or join stands between the clause and the rows of its table.
    pub sees_every_row: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Form {
    /// `=` or IN.
    Equality,
    /// A range or a pattern, which the histogram's buckets measure.
    Bucketed,
    IsNull,
    #[default]
    Other,
}

/// The column or expression that a clause tests.
#[derive(Debug)]
pub struct Key {
    pub sql: String,
    pub is_column: bool,
    /// An index or statistics can be defined on it.
    pub is_definable: bool,
    /// Its type has B-tree operators, which an index and statistics on several keys need.
    pub is_ordered: bool,
    /// No value of its type is too wide for a B-tree.
    pub fits_index: bool,
    pub failure: Failure,
}

/// Whether computing an expression can raise an error. ANALYZE computes one that has statistics on
/// rows that a query's other clauses would have kept from it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Failure {
    Never,
    Possible,
    /// No count vouches for it: autovacuum runs it as another role, with an empty `search_path`.
    UserCode,
    /// It casts text or divides by a column, which ordinary data is apt to break.
    Likely,
}

#[derive(Debug)]
pub struct Source {
    pub relation: String,
    pub columns: Vec<String>,
    /// What the planner scans for it: itself, or its partitions or children.
    pub stored: Vec<Stored>,
    pub is_parent: bool,
    /// ANALYZE does not go on from it to its children.
    pub is_inherited: bool,
    pub is_sampled: bool,
    pub can_be_sampled: bool,
    /// It is no system catalog.
    pub can_be_altered: bool,
    pub is_foreign: bool,
    pub is_owned: bool,
    pub may_analyze: bool,
    pub unanalyzed: bool,
    /// One of the columns has a statistics target of 0.
    pub is_switched_off: bool,
    /// The share of its rows added, or if negative removed, going by its size.
    pub growth: f64,
    /// The rows written since ANALYZE, as a share of its rows.
    pub changed: f64,
}

/// A table that holds rows itself.
#[derive(Debug)]
pub struct Stored {
    pub relation: String,
    /// Unquoted.
    pub schema: String,
    /// Unquoted.
    pub name: String,
    pub is_owned: bool,
    pub may_create_in_schema: bool,
    /// The clause's key has statistics here.
    pub describes_key: bool,
    /// The keys of each statistics object that relates several.
    pub related: Vec<Vec<String>>,
    pub has_rows: bool,
    pub unbuilt: Vec<Unbuilt>,
}

/// A statistics object that the next ANALYZE builds.
#[derive(Debug)]
pub struct Unbuilt {
    pub keys: Vec<String>,
    pub relates: bool,
}

/// An operator or function for which the planner has only a constant.
#[derive(Debug)]
pub struct Unestimated {
    pub kind: &'static str,
    pub name: String,
    pub built_in: bool,
    pub is_owned: bool,
    /// The server's own estimators, where they are the whole cure.
    pub stock_estimators: Option<&'static str>,
}

/// Row security policies that the planner guesses about.
pub struct Policies {
    pub guessed: Vec<Unestimated>,
    pub planner_rows: f64,
    pub visible_rows: Option<i64>,
    pub table_rows: f64,
}

impl Facts {
    pub fn columns(&self) -> String {
        let names: Vec<&str> = self
            .sources
            .iter()
            .flat_map(|source| &source.columns)
            .map(String::as_str)
            .collect();
        if names.is_empty() {
            "the column".to_owned()
        } else {
            names.join(", ")
        }
    }

    /// The key, if statistics on it would leave ANALYZE working. Built-in code that could fail must
    /// have been run on every row, which a count of the clause does.
    pub fn safe_key(&self, was_counted: bool) -> Option<&Key> {
        self.key.as_ref().filter(|key| {
            key.is_definable
                && !matches!(self.weakness, Some(Weakness::Failed(_)))
                && match key.failure {
                    Failure::Never => true,
                    Failure::Possible => was_counted && self.sees_every_row,
                    Failure::UserCode | Failure::Likely => false,
                }
        })
    }
}

//! The statements that cure a poor estimate, and who may run them. Each method of `Commands` gives
//! `None` where its cure is in place already, or cannot be had.

use super::facts::{Facts, Key, Source, Stored, Unestimated};

/// The highest statistics target that the server accepts (`ATExecSetStatistics()`).
pub const HIGHEST_TARGET: f64 = 10_000.0;
/// Statistics go on each partition. Past this many, another cure is shorter. The limit is arbitrary.
const MOST_PARTITIONS: usize = 12;
/// `NAMEDATALEN`, less the terminator.
const LONGEST_NAME: usize = 63;
const SUPERUSER: &str = "a superuser";

#[derive(Debug, Default, PartialEq)]
pub struct Cure {
    pub statements: Vec<String>,
    /// Who must run them, if the reading role may not.
    pub needs: Vec<String>,
}

impl Cure {
    pub fn anyone(statement: String) -> Self {
        Self {
            statements: vec![statement],
            needs: Vec::new(),
        }
    }

    fn reserved(statement: String, may: bool, who: &str) -> Self {
        Self {
            statements: vec![statement],
            needs: (!may).then(|| who.to_owned()).into_iter().collect(),
        }
    }

    fn by_owner(statement: String, may: bool, object: &str) -> Self {
        Self::reserved(statement, may, &format!("the owner of {object}"))
    }

    /// One after another. `None` if there are none.
    pub fn all(steps: impl IntoIterator<Item = Self>) -> Option<Self> {
        let mut whole = Self::default();
        for step in steps {
            whole.statements.extend(step.statements);
            for who in step.needs {
                if !whole.needs.contains(&who) {
                    whole.needs.push(who);
                }
            }
        }
        if whole.needs.iter().any(|who| who == SUPERUSER) {
            whole.needs = vec![SUPERUSER.to_owned()];
        }
        (!whole.statements.is_empty()).then_some(whole)
    }
}

/// Writes cures for this role, connection and database.
pub struct Commands {
    /// Our schema and a dot, or nothing if it is on the search path.
    pub schema: String,
    /// `scope` is `all` in this connection.
    pub covers_all: bool,
    /// `scope` is `all` in the database's new connections.
    pub database_covers_all: bool,
    /// `plan_cache_mode` is `force_custom_plan` already.
    pub plans_each_time: bool,
    pub database: String,
    pub is_superuser: bool,
    pub owns_database: bool,
    /// `None` if new connections load the library. Otherwise what `session_preload_libraries` holds,
    /// as items of SET.
    pub other_libraries: Option<Vec<String>>,
    pub quote: fn(&str) -> String,
    /// Whether a schema has a statistics object of a name.
    pub has_statistics: fn(&str, &str) -> bool,
}

pub fn literal(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

impl Commands {
    /// `scope = all` as a cure by itself, which it cannot be where this connection has it.
    pub fn widen_scope(&self) -> Option<Cure> {
        self.missing_scope().filter(|_| !self.covers_all)
    }

    /// What `scope = all` still takes, in this connection and in the database's later ones, where
    /// the setting does nothing unless they load the library.
    fn missing_scope(&self) -> Option<Cure> {
        let set = |setting: &str| format!("ALTER DATABASE {} SET {setting}", self.database);
        let preload = self.other_libraries.as_ref().map(|others| {
            let all = [others.clone(), vec![literal("pg_selectivity")]].concat();
            let statement = set(&format!("session_preload_libraries = {}", all.join(", ")));
            Cure::reserved(statement, self.is_superuser, SUPERUSER)
        });
        let scope = "pg_selectivity.scope = 'all'";
        let later = (!self.database_covers_all)
            .then(|| Cure::by_owner(set(scope), self.owns_database, "the database"));
        let now = (!self.covers_all).then(|| Cure::anyone(format!("SET {scope}")));
        Cure::all([preload, later, now].into_iter().flatten())
    }

    /// The samples and links that a statement needs, and the scope that uses them.
    pub fn tune(&self, statement: &str, is_owner: bool) -> Option<Cure> {
        let statement = statement.trim().trim_end_matches(';');
        let mut tags = (0..).map(|length| format!("${}$", "q".repeat(length)));
        let tag = tags.find(|tag| !format!("{statement}$").contains(tag))?;
        let schema = &self.schema;
        let call = format!("SELECT * FROM {schema}selectivity_tune({tag}{statement}{tag})");
        let call = Cure::by_owner(call, is_owner, "the tables");
        Cure::all([call].into_iter().chain(self.missing_scope()))
    }

    pub fn sample(&self, source: &Source) -> Option<Cure> {
        let relation = &source.relation;
        let create = format!(
            "SELECT {}selectivity_create_sample({})",
            self.schema,
            literal(relation)
        );
        let create = Cure::by_owner(create, source.is_owned, relation);
        let cure = match source.is_sampled {
            true => self.widen_scope(),
            false => Cure::all([create].into_iter().chain(self.missing_scope())),
        };
        cure.filter(|_| source.can_be_sampled)
    }

    pub fn refresh_sample(&self, relation: &str, is_owned: bool) -> Cure {
        let statement = format!("SELECT {}selectivity_refresh_samples()", self.schema);
        Cure::by_owner(statement, is_owned, relation)
    }

    pub fn attach(&self, target: &Unestimated, more: &str) -> Option<Cure> {
        let statement = format!(
            "SELECT {}selectivity_attach_{}({}{more})",
            self.schema,
            target.kind,
            literal(&target.name)
        );
        (!target.built_in).then(|| Cure::reserved(statement, self.is_superuser, SUPERUSER))
    }

    pub fn custom_plans(&self) -> Option<Cure> {
        let statement = "SET plan_cache_mode = force_custom_plan";
        (!self.plans_each_time).then(|| Cure::anyone(statement.to_owned()))
    }

    /// Statistics on one expression, or on how several keys depend on each other. The planner does
    /// not use a parent's for the scans of its partitions.
    pub fn statistics(&self, source: &Source, keys: &[&Key]) -> Option<Cure> {
        if source.awaits_analyze(keys) {
            return Some(source.analyze());
        }
        let lacks = |table: &&Stored| !table.describes(keys) && !table.will_describe(keys);
        let lacking: Vec<&Stored> = source.stored.iter().filter(lacks).collect();
        if lacking.len() > MOST_PARTITIONS || !source.can_be_altered {
            return None;
        }
        let kinds = if keys.len() > 1 {
            "(dependencies) "
        } else {
            ""
        };
        let items: Vec<String> = keys.iter().map(|key| key.item()).collect();
        let items = items.join(", ");
        let create = |table: &Stored| {
            let name = statistics_name(&table.name, &items);
            let schema = (self.quote)(&table.schema);
            let statement = format!(
                "CREATE STATISTICS IF NOT EXISTS {schema}.{} {kinds}ON {items} FROM {}",
                (self.quote)(&name),
                table.relation
            );
            let mut who = format!("the owner of {}", source.relation);
            if !table.may_create_in_schema {
                who += &format!(" with CREATE on schema {schema}");
            }
            let may = table.is_owned && table.may_create_in_schema;
            (!(self.has_statistics)(&table.schema, &name))
                .then(|| Cure::reserved(statement, may, &who))
        };
        let created = Cure::all(lacking.into_iter().filter_map(create))?;
        Cure::all([created, source.analyze()])
    }
}

/// The table's name and the words of the keys. Where the words leave something out, a digest tells
/// `x + 1` from `x - 1`. The hash's multiplier is arbitrary.
fn statistics_name(table: &str, keys: &str) -> String {
    let is_letter = |c: char| c.is_alphanumeric() || c == '_';
    let words = keys
        .split(|c| !is_letter(c))
        .filter(|word| !word.is_empty());
    let mut name = words.fold(table.to_owned(), |name, word| {
        name + "_" + &word.to_ascii_lowercase()
    });
    let is_plain = |c: char| (is_letter(c) && !c.is_ascii_uppercase()) || "(), ".contains(c);
    let is_whole = keys.chars().all(is_plain);
    if is_whole && name.len() <= LONGEST_NAME {
        return name;
    }
    let bytes = table.bytes().chain(keys.bytes());
    let digest = bytes.fold(0_u16, |sum, byte| {
        sum.wrapping_mul(31).wrapping_add(byte.into())
    });
    let suffix = format!("_{digest:04x}");
    while name.len() + suffix.len() > LONGEST_NAME {
        name.pop();
    }
    name + &suffix
}

impl Key {
    /// As CREATE STATISTICS and CREATE INDEX take it.
    fn item(&self) -> String {
        match self.is_column {
            true => self.sql.clone(),
            false => format!("({})", self.sql),
        }
    }
}

impl Unestimated {
    pub fn stock_cure(&self) -> Option<Cure> {
        let estimators = self.stock_estimators.filter(|_| !self.built_in)?;
        let name = self.name.replacen('(', " (", 1);
        let statement = format!("ALTER OPERATOR {name} SET ({estimators})");
        Some(Cure::by_owner(statement, self.is_owned, "the operator"))
    }
}

fn are_among(keys: &[&Key], all: &[String]) -> bool {
    keys.iter().all(|key| all.contains(&key.sql))
}

impl Stored {
    /// `keys` are the clause's one key, or several that are to be related.
    fn describes(&self, keys: &[&Key]) -> bool {
        match keys {
            [_] => self.describes_key,
            _ => self.related.iter().any(|all| are_among(keys, all)),
        }
    }

    fn will_describe(&self, keys: &[&Key]) -> bool {
        (self.unbuilt.iter())
            .any(|object| (object.relates || keys.len() == 1) && are_among(keys, &object.keys))
    }
}

impl Source {
    /// Whether the statistics objects exist, and only ANALYZE is missing. It builds none on a table
    /// with no rows.
    pub fn awaits_analyze(&self, keys: &[&Key]) -> bool {
        let lacks = |table: &&Stored| table.has_rows && !table.describes(keys);
        let mut lacking = self.stored.iter().filter(lacks).peekable();
        lacking.peek().is_some() && lacking.all(|table| table.will_describe(keys))
    }

    pub fn analyze(&self) -> Cure {
        let mut tables = vec![self.relation.as_str()];
        let children = self.stored.iter().map(|table| table.relation.as_str());
        tables.extend(children.filter(|table| self.is_inherited && *table != self.relation));
        let statement = format!("ANALYZE {}", tables.join(", "));
        Cure::by_owner(statement, self.may_analyze, &self.relation)
    }

    fn alter(&self, statement: String) -> Option<Cure> {
        self.can_be_altered
            .then(|| Cure::by_owner(statement, self.is_owned, &self.relation))
    }

    pub fn set_target(&self, target: f64) -> Option<Cure> {
        let alter = |name: &String| {
            let relation = &self.relation;
            self.alter(format!(
                "ALTER TABLE {relation} ALTER {name} SET STATISTICS {target}"
            ))
        };
        let altered = Cure::all(self.columns.iter().filter_map(alter))?;
        Cure::all([altered, self.analyze()])
    }
}

impl Facts {
    pub fn analyze(&self) -> Option<Cure> {
        Cure::all(self.sources.iter().map(Source::analyze))
    }

    /// A column's target does nothing for the statistics of an expression on it.
    pub fn finer(&self) -> Option<Cure> {
        let on_columns = self.is_expression || self.key.as_ref().is_none_or(|key| key.is_column);
        let raise = |source: &Source| source.set_target(HIGHEST_TARGET);
        Cure::all(self.sources.iter().filter_map(raise))
            .filter(|_| on_columns && self.target < HIGHEST_TARGET)
    }

    /// An index would refuse a row that its key fails on, or is too wide for.
    pub fn index(&self) -> Option<Cure> {
        let key = (self.safe_key(false)).filter(|key| key.is_ordered && key.fits_index)?;
        let source = self.sources.first().filter(|source| !source.is_foreign)?;
        source.alter(format!(
            "CREATE INDEX ON {} ({})",
            source.relation,
            key.item()
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_readable_distinct_and_short() {
        assert_eq!(statistics_name("inv", "(lower(s))"), "inv_lower_s");
        assert_eq!(statistics_name("t", "a, b"), "t_a_b");
        assert_ne!(
            statistics_name("t", "(x + 1)"),
            statistics_name("t", "(x - 1)")
        );
        let [first, second] = ["1", "2"].map(|n| statistics_name(&("é".repeat(31) + n), "a, b"));
        assert!(first != second && first.len() <= LONGEST_NAME);
    }
}

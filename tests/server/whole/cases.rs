//! The small inputs in tests/cases, on which stock PostgreSQL misestimates.

use crate::costsize::scope_all::ALL;
use crate::harness::*;
use crate::workload::percentile;

pub struct Case {
    pub db: Db,
    source: String,
}

impl Case {
    pub fn load(number: u32) -> Self {
        let files = std::fs::read_dir("tests/cases")
            .unwrap()
            .map(|entry| entry.unwrap().path());
        let mut files =
            files.filter(|path| path.to_str().unwrap().contains(&format!("/{number:02}_")));
        let source = std::fs::read_to_string(files.next().unwrap()).unwrap();
        let mut db = Db::new();
        // Roles are shared by all databases.
        let source = source.replace("repro_app", &format!("app_{}", db.name));
        db.run(&source);
        Self { db, source }
    }

    pub fn field(&self, name: &str) -> Option<String> {
        let prefix = format!("-- {name}: ");
        let mut lines = self.source.lines();
        lines.find_map(|line| Some(line.strip_prefix(&prefix)?.to_owned()))
    }

    pub fn apply_settings(&mut self) {
        self.db.run(&self.field("settings").unwrap_or_default());
    }

    pub fn statement(&self) -> String {
        if let Some(query) = self.field("query") {
            return query;
        }
        let [from, predicate] = ["table", "predicate"].map(|name| self.field(name).unwrap());
        format!("SELECT * FROM {from} WHERE {predicate}")
    }

    /// The q-error of the plan's rows.
    pub fn error(&mut self) -> f64 {
        let mut statement = self.statement();
        if let Some(values) = self.field("params") {
            self.db
                .run(&format!("DEALLOCATE ALL; PREPARE p AS {statement}"));
            statement = format!("EXECUTE p({values})");
        }
        q_error(
            self.db.plan_rows(&statement),
            self.field("actual").unwrap().parse().unwrap(),
        )
    }
}

#[track_caller]
pub fn assert_cured(number: u32, cure: &str, within: f64) {
    let mut case = Case::load(number);
    case.db.run(cure);
    case.apply_settings();
    let error = case.error();
    assert!(error <= within, "case {number} is off by {error}");
}

fn sample(table: &str, rows: usize) -> String {
    format!("SELECT selectivity_create_sample('{table}', {rows}); {ALL}")
}

macro_rules! cured {
    ($($name:ident: $number:literal within $within:literal by $cure:expr;)*) => {$(
        #[test]
        fn $name() {
            assert_cured($number, $cure, $within);
        }
    )*};
}

cured! {
    no_restrict: 1 within 2.0 by "SELECT selectivity_attach_operator('=(r01_key,r01_key)')";
    no_join: 2 within 2.0 by "SELECT selectivity_attach_operator('=(r02_key,r02_key)')";
    narrow_range_of_a_user_type: 4 within 2.0 by "
        CREATE FUNCTION place(r04_key) RETURNS float8 LANGUAGE sql IMMUTABLE RETURN $1::text::float8;
        SELECT selectivity_attach_type('r04_key', 'place(r04_key)'),
            selectivity_attach_operator('>=(r04_key,r04_key)'), selectivity_attach_operator('<=(r04_key,r04_key)')";
    constant_estimator: 5 within 2.0 by "SELECT selectivity_attach_operator('</(text,text)')";
    boolean_function: 12 within 2.0 by "SELECT selectivity_attach_function('r12_overdue(text,int)')";
    policy_function: 14 within 2.0 by "SELECT selectivity_attach_function('r14_may_see(int)', constant => 0.001)";
    privilege_functions: 13 within 2.0 by ALL;
    lower: 16 within 2.0 by ALL;
    cast_to_date: 17 within 2.0 by ALL;
    coalesce: 22 within 2.0 by ALL;
    ascending_key: 33 within 2.0 by ALL;
    group_by_a_cast_with_no_sample: 57 within 2.0 by ALL;
    uuid_range: 37 within 2.0 by ALL;
    box_containment: 6 within 3.0 by &sample("r06", 30_000);
    jsonb_fields: 19 within 3.0 by &sample("r19", 30_000);
    column_equals_column: 24 within 3.0 by &sample("r24", 30_000);
    like_infix: 26 within 3.0 by &sample("r26", 30_000);
    wide_values: 27 within 3.0 by &sample("r27", 30_000);
    rare_element: 28 within 3.0 by &sample("r28", 30_000);
    correlated_columns: 30 within 3.0 by &sample("r30", 30_000);
    // Nine rows in 100,000, each found by six PL/pgSQL calls, are seen for sure only by running all.
    inlined_ranges: 8 within 3.0 by &(sample("r08", 100_000) + "; SET pg_selectivity.budget = 200000");
    version_range_needs_semver: 36 within 2.0 by "
        SELECT selectivity_attach_operator('>=(semver,semver)'), selectivity_attach_operator('<(semver,semver)')";
}

impl Case {
    pub fn tuned(number: u32) -> Self {
        let mut case = Self::load(number);
        let statement = quote(&case.statement());
        case.db
            .run(&format!("SELECT selectivity_tune({statement}); {ALL}"));
        case
    }
}

macro_rules! tuned {
    ($($name:ident: $number:literal;)*) => {$(
        #[test]
        fn $name() {
            let error = Case::tuned($number).error();
            assert!(error <= 3.0, "off by {error}");
        }
    )*};
}

tuned! {
    filter_correlates_with_join_key: 40;
    composite_key_join: 41;
    left_join_is_null: 42;
    row_number_is_one: 46;
    series_joined_on_a_range: 47;
    spatial_join_needs_postgis: 52;
    or_of_subqueries: 55;
    group_by_a_cast: 57;
    expanded_array: 59;
}

#[test]
fn a_limit_walks_the_key_only_where_the_matches_are_near() {
    let mut case = Case::tuned(48);
    let old = case.statement();
    assert_has(&case.db.shape(&old), "r48_swipes_at_idx");
    let recent = old.replace("01-04", "02-06").replace("01-02", "02-03");
    assert_has(&case.db.shape(&recent), "Backward using r48_swipes_pkey");
    let highest = |window: &str| {
        window
            .replace("id, door_id", "max(id)")
            .replace(" ORDER BY id DESC LIMIT 50", "")
    };
    assert_has(&case.db.shape(&highest(&old)), "r48_swipes_at_idx");
    assert_has(
        &case.db.shape(&highest(&recent)),
        "Backward using r48_swipes_pkey",
    );
    assert_has(
        &case.db.shape(&old.replace(" DESC", "")),
        "using r48_swipes_pkey",
    );
    case.db.set("scope", "off");
    assert_has(&case.db.shape(&old), "Backward using r48_swipes_pkey");
}

/// The default budget's 4,000 calls try 666 rows, and one sample in 17 has a hit among those.
/// That many rule out a share over 3 in 666, which is 50 times the truth. The server is off by 166.
#[test]
fn inlined_ranges_at_the_default_budget() {
    let mut case = Case::load(8);
    let errors = [(); 11].map(|()| {
        case.db.run(&sample("r08", 100_000));
        case.error()
    });
    assert!(percentile(&errors, 50) <= 3.0, "{errors:?}");
    assert!(percentile(&errors, 100) <= 50.0, "{errors:?}");
}

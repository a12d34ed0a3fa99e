use std::fmt::Debug;
use std::str::FromStr;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use postgres::error::DbError;
use postgres::{Client, Config, NoTls, SimpleQueryMessage};

pub const MODELS: [&str; 4] = ["auto", "rdm", "informix", "db2"];

pub struct Db {
    pub client: Client,
    pub name: String,
    notices: Arc<Mutex<Vec<String>>>,
    /// Set in the connection that made the database. It comes last, to go after `client`.
    _made: Option<Made>,
}

/// Drops the database of that name. Kept, those of one run would take gigabytes.
struct Made(String);

impl Drop for Made {
    fn drop(&mut self) {
        // The server may be down, and a second panic would abort the other tests.
        if !std::thread::panicking() {
            Db::connect("postgres").run(&format!("DROP DATABASE {} WITH (FORCE)", self.0));
        }
    }
}

/// One row of `explain_selectivity`.
#[derive(Debug)]
pub struct Node {
    pub clause: String,
    pub method: String,
    pub formula: String,
    pub selectivity: f64,
    pub rows: f64,
    pub planner_rows: Option<f64>,
    pub actual_rows: Option<f64>,
    pub advice: String,
}

pub fn quote(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

pub fn q_error(estimate: f64, actual: f64) -> f64 {
    let (estimate, actual) = (estimate.max(1.0), actual.max(1.0));
    estimate.max(actual) / estimate.min(actual)
}

#[track_caller]
pub fn assert_close(found: f64, expected: f64, what: impl Debug) {
    let tolerance = 1e-9 + expected.abs() * 1e-5;
    assert!(
        (found - expected).abs() <= tolerance,
        "{what:?}: found {found}, expected {expected}"
    );
}

#[track_caller]
pub fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is not in {text:?}");
}

/// Polls until it holds. The deadline only keeps a broken build from hanging the tests.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed().as_secs() < 120, "never true: {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

impl Db {
    /// An empty database with the extension.
    pub fn new() -> Self {
        let mut db = Self::create("");
        db.run("CREATE EXTENSION pg_selectivity");
        db
    }

    pub fn with(setup: &str) -> Self {
        let mut db = Self::new();
        db.run(setup);
        db
    }

    /// A copy of the flights data and its operators.
    pub fn flights() -> Self {
        Self::create("TEMPLATE flights")
    }

    pub fn create(options: &str) -> Self {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let number = COUNT.fetch_add(1, Ordering::Relaxed);
        let name = format!("test_{}_{number}", std::process::id());
        Self::connect("postgres").run(&format!("CREATE DATABASE {name} {options}"));
        Self {
            _made: Some(Made(name.clone())),
            ..Self::connect(&name)
        }
    }

    pub fn connect(name: &str) -> Self {
        let host = std::env::var("PGHOST").unwrap_or_default();
        assert!(
            host.contains("pg_selectivity."),
            "these tests need the throwaway server: run `make test`"
        );
        Self::connect_at(&host, name)
    }

    pub fn connect_at(host: &str, name: &str) -> Self {
        let notices = Arc::new(Mutex::new(Vec::new()));
        let heard = notices.clone();
        let client = Config::new()
            .host(host)
            .user("postgres")
            .dbname(name)
            .options("-c max_parallel_workers_per_gather=0")
            .notice_callback(move |notice| heard.lock().unwrap().push(notice.to_string()))
            .connect(NoTls)
            .unwrap();
        Self {
            client,
            name: name.to_owned(),
            notices,
            _made: None,
        }
    }

    /// A new role with no privileges.
    pub fn role(&mut self, name: &str) -> String {
        let role = format!("{name}_{}", self.name);
        self.run(&format!("CREATE ROLE {role}"));
        role
    }

    /// Every row, as text, or the error.
    pub fn try_query(&mut self, sql: &str) -> Result<Vec<Vec<Option<String>>>, Box<DbError>> {
        let messages = self.client.simple_query(sql).map_err(|error| {
            let reported = error.as_db_error();
            Box::new(reported.unwrap_or_else(|| panic!("{error}: {sql}")).clone())
        })?;
        let rows = messages.into_iter().filter_map(|message| match message {
            SimpleQueryMessage::Row(row) => Some(
                (0..row.len())
                    .map(|i| row.get(i).map(str::to_owned))
                    .collect(),
            ),
            _ => None,
        });
        Ok(rows.collect())
    }

    #[track_caller]
    pub fn query(&mut self, sql: &str) -> Vec<Vec<Option<String>>> {
        match self.try_query(sql) {
            Ok(rows) => rows,
            Err(error) => panic!("{error}\n{}", sql.chars().take(2000).collect::<String>()),
        }
    }

    #[track_caller]
    pub fn run(&mut self, sql: &str) {
        self.query(sql);
    }

    /// The whole result, with `|` between fields and a line for each row.
    #[track_caller]
    pub fn text(&mut self, sql: &str) -> String {
        let field = |field: Option<String>| field.unwrap_or_default();
        let line = |row: Vec<_>| row.into_iter().map(field).collect::<Vec<_>>().join("|");
        let lines: Vec<String> = self.query(sql).into_iter().map(line).collect();
        lines.join("\n")
    }

    #[track_caller]
    pub fn value<T: FromStr<Err: Debug>>(&mut self, sql: &str) -> T {
        self.text(sql).parse().unwrap()
    }

    #[track_caller]
    pub fn error(&mut self, sql: &str) -> DbError {
        *self.try_query(sql).expect_err(sql)
    }

    #[track_caller]
    pub fn assert_error(&mut self, sql: &str, code: &str, part: &str) {
        let error = self.error(sql);
        assert_eq!(error.code().code(), code, "{sql}: {error}");
        assert_has(&error.to_string(), part);
    }

    #[track_caller]
    pub fn wait_until(&mut self, condition: &str) {
        let query = format!("SELECT {condition}");
        eventually(condition, || self.text(&query) == "t");
    }

    pub fn take_notices(&mut self) -> Vec<String> {
        std::mem::take(&mut self.notices.lock().unwrap())
    }

    /// The notices that planning the statement gives.
    #[track_caller]
    pub fn heard(&mut self, statement: &str) -> Vec<String> {
        self.take_notices();
        self.run(&format!("EXPLAIN {statement}"));
        self.take_notices()
    }

    /// The plan without its figures.
    #[track_caller]
    pub fn shape(&mut self, statement: &str) -> String {
        self.text(&format!("EXPLAIN (COSTS off) {statement}"))
    }

    /// The rows of the plan's top node.
    #[track_caller]
    pub fn plan_rows(&mut self, statement: &str) -> f64 {
        let plan = self.text(&format!("EXPLAIN {statement}"));
        let rows = plan.split(" rows=").nth(1).unwrap();
        rows.split(' ').next().unwrap().parse().unwrap()
    }

    #[track_caller]
    pub fn planned(&mut self, from: &str, predicate: &str) -> f64 {
        self.plan_rows(&format!("SELECT * FROM {from} WHERE {predicate}"))
    }

    #[track_caller]
    pub fn actual(&mut self, from: &str, predicate: &str) -> f64 {
        self.value(&format!("SELECT count(*) FROM {from} WHERE {predicate}"))
    }

    /// The plan's rows are within a factor of the real count.
    #[track_caller]
    pub fn assert_planned_within(&mut self, factor: f64, from: &str, predicate: &str) {
        let (planned, actual) = (self.planned(from, predicate), self.actual(from, predicate));
        assert!(
            q_error(planned, actual) <= factor,
            "{from} WHERE {predicate}: planned {planned}, actual {actual}"
        );
    }

    /// `more` holds further arguments, each after a comma.
    #[track_caller]
    pub fn explain(&mut self, relation: &str, predicate: &str, more: &str) -> Vec<Node> {
        let (relation, predicate) = (quote(relation), quote(predicate));
        self.nodes(&format!(
            "explain_selectivity({relation}, {predicate}{more})"
        ))
    }

    #[track_caller]
    pub fn nodes(&mut self, call: &str) -> Vec<Node> {
        let rows = self.query(&format!(
            "SELECT clause, method, formula, selectivity, rows, planner_rows, actual_rows, advice FROM {call}"
        ));
        let node = |row: Vec<Option<String>>| {
            let text = |index: usize| row[index].clone().unwrap_or_default();
            let number = |index: usize| row[index].as_ref().map(|text| text.parse().unwrap());
            Node {
                clause: text(0),
                method: text(1),
                formula: text(2),
                selectivity: number(3).unwrap(),
                rows: number(4).unwrap(),
                planner_rows: number(5),
                actual_rows: number(6),
                advice: text(7),
            }
        };
        rows.into_iter().map(node).collect()
    }

    /// Node 1.
    #[track_caller]
    pub fn whole(&mut self, relation: &str, predicate: &str, more: &str) -> Node {
        self.explain(relation, predicate, more).swap_remove(0)
    }

    pub fn set(&mut self, name: &str, value: &str) {
        self.run(&format!("SET pg_selectivity.{name} = {}", quote(value)));
    }
}

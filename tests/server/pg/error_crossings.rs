//! Our errors under pgrx's guards, and pgrx's under ours.
//!
//! `crossing` takes guards, from the outermost, and then what fails. `boundary` is around them all.

use postgres::error::ErrorPosition;

use crate::cluster::Cluster;
use crate::harness::*;

const FUNCTIONS: &str = "
    CREATE FUNCTION crossing(text) RETURNS void LANGUAGE c AS 'pg_selectivity', 'selectivity_test_crossing';
    CREATE FUNCTION crossing_source() RETURNS void LANGUAGE plpgsql AS $$ BEGIN
        RAISE 'méssage' USING ERRCODE = 'ZZ123', DETAIL = 'détail', HINT = 'hínt', TABLE = 'culprit';
    END $$";

/// Those that leave an error in Rust's hands.
const RETHROWING: [&str; 6] = [
    "",
    "capture",
    "try",
    "try try",
    "try capture",
    "capture try capture try",
];

/// Those in which pgrx reports the error to the server.
const REPORTING: [&str; 4] = [
    "pg_guard",
    "pg_guard try",
    "pg_guard capture",
    "capture pg_guard try pg_guard",
];

const WHOLE: &str = "22012|méssage|détail|hínt";

fn with_functions(mut db: Db) -> Db {
    db.run(FUNCTIONS);
    db
}

fn call(guards: &str, source: &str) -> String {
    format!("SELECT crossing(trim('{guards} {source}'))")
}

#[track_caller]
fn assert_arrives(db: &mut Db, guards: &str, source: &str, expected: &str) {
    let error = db.error(&call(guards, source));
    let (code, message) = (error.code().code(), error.message());
    let mut detail = error.detail();
    // Under RUST_BACKTRACE, pgrx adds one to an error that it passes on from the server.
    if guards.matches("pg_guard").count() > 1 {
        detail = detail.and_then(|detail| detail.lines().next());
    }
    let fields = [Some(code), Some(message), detail, error.hint()];
    let found = fields.map(Option::unwrap_or_default).join("|");
    assert_eq!(found, expected, "{guards} {source}");
}

#[test]
fn ours_and_pgrxs_survive_every_guard() {
    let mut db = with_functions(Db::create(""));
    for guards in RETHROWING.into_iter().chain(REPORTING) {
        assert_arrives(&mut db, guards, "raise", WHOLE);
        assert_arrives(&mut db, guards, "report", WHOLE);
        assert_arrives(&mut db, guards, "ereport", "22012|méssage|détail|");
        assert_arrives(&mut db, guards, "error", "XX000|méssage||");
    }
}

#[test]
fn what_pgrx_has_no_room_for_survives_its_rethrow() {
    let mut db = with_functions(Db::create(""));
    for guards in RETHROWING {
        let ours = db.error(&call(guards, "raise"));
        assert_eq!(ours.position(), Some(&ErrorPosition::Original(3)));
        assert_arrives(&mut db, guards, "server", "ZZ123|méssage|détail|hínt");
        assert_eq!(db.error(&call(guards, "server")).table(), Some("culprit"));
        let panic = "XX000|pg_selectivity failed: no step is named bug||";
        assert_arrives(&mut db, guards, "bug", panic);
    }
}

#[test]
fn pgrx_catches_ours_by_its_sqlstate() {
    let mut db = with_functions(Db::create(""));
    db.run(&call("catch_when", "raise"));
    assert_eq!(db.take_notices(), ["NOTICE: méssage|détail|hínt"]);
    db.assert_error(&call("catch_when capture", "server"), "ZZ123", "méssage");
}

#[test]
fn text_stays_valid_in_another_encoding() {
    let mut db = with_functions(Db::create("ENCODING LATIN1 TEMPLATE template0"));
    for guards in RETHROWING {
        assert_arrives(&mut db, guards, "raise", WHOLE);
        assert_arrives(&mut db, guards, "report", WHOLE);
    }
    assert_arrives(&mut db, "pg_guard", "raise", "22012|m?ssage|d?tail|h?nt");
}

#[test]
fn a_workers_transaction_logs_ours_and_no_panic_is_printed() {
    let cluster = Cluster::create("install");
    let mut db = with_functions(cluster.start("-c log_line_prefix=%e: -c log_min_messages=error"));
    let log = || std::fs::read_to_string(format!("{}.log", cluster.folder)).unwrap();

    let before = log();
    for source in ["raise", "report", "ereport", "error", "server", "bug"] {
        db.run(&call("swallow", source));
        db.run(&call("swallow try capture", source));
        db.run(&call("swallow pg_guard", source));
    }
    assert_eq!(log(), before);

    db.run(&call("worker", "raise"));
    for line in ["ERROR:  méssage", "DETAIL:  détail", "HINT:  hínt"] {
        assert_has(&log(), &format!("22012:{line}"));
    }
    assert!(!log().contains("panicked"), "{}", log());
}

//! No nested loop compares all pairs on the strength of a guess.

use super::scope_all::all;
use crate::harness::*;

/// Both calls of `opaque` hold for every row, where the server expects them to leave one.
const TABLES: &str = "
    CREATE FUNCTION opaque(int) RETURNS int LANGUAGE plpgsql VOLATILE COST 1 AS 'BEGIN RETURN 1; END';
    CREATE TABLE a AS SELECT g AS id, g AS x FROM generate_series(1, 5000) g; CREATE TABLE b AS TABLE a; ANALYZE";
const GUESSED: &str = "opaque(a.id) = 1 AND opaque(a.x) = 1";

fn has_loop(db: &mut Db, scope: &str, statement: &str) -> bool {
    db.set("scope", scope);
    db.shape(statement).contains("Nested Loop")
}

#[test]
fn a_guess_at_one_row_gets_a_hash_join_and_keeps_its_rows() {
    let mut db = all(TABLES);
    let other = GUESSED.replace("(a.", "(b.");
    for statement in [
        format!("SELECT * FROM a JOIN b USING (id) WHERE {GUESSED} AND {other}"),
        format!("SELECT * FROM a LEFT JOIN b ON a.id = b.id AND {other} WHERE {GUESSED}"),
        format!(
            "SELECT * FROM a WHERE {GUESSED} AND NOT EXISTS (SELECT FROM b WHERE b.id = a.id AND b.x = 7)"
        ),
        format!(
            "WITH w AS MATERIALIZED (SELECT * FROM a WHERE {GUESSED}) SELECT * FROM w JOIN w v USING (id)"
        ),
    ] {
        assert!(has_loop(&mut db, "off", &statement), "{statement}");
        let stock = db.plan_rows(&statement);
        assert!(!has_loop(&mut db, "all", &statement), "{statement}");
        assert_eq!(db.plan_rows(&statement), stock);
    }
}

#[test]
fn a_lookup_a_known_row_and_a_forced_loop_stay() {
    let mut db = all(TABLES);
    let known = "SELECT * FROM a JOIN b USING (id) WHERE a.x = 7 AND b.x = 7";
    assert!(has_loop(&mut db, "all", known));
    let guessed = format!("SELECT * FROM a JOIN b USING (id) WHERE {GUESSED}");
    db.run("SET enable_hashjoin = off; SET enable_mergejoin = off");
    let [stock, ours] = ["off", "all"].map(|scope| {
        db.set("scope", scope);
        db.text(&format!("EXPLAIN {guessed}"))
    });
    assert_eq!(ours, stock);
    db.run("RESET enable_hashjoin; RESET enable_mergejoin; CREATE INDEX ON b (id)");
    assert!(has_loop(&mut db, "all", &guessed));
    assert_eq!(db.text("SHOW enable_nestloop"), "on");
}

#[test]
fn exists_is_hashed_if_a_loop_repeats_the_scan_that_tests_it() {
    let mut db = all(&format!(
        "{TABLES}; CREATE UNIQUE INDEX ON a (id); CREATE TABLE c AS SELECT id % 1000 AS x FROM b; ANALYZE c"
    ));
    let statement = "SELECT * FROM b JOIN a USING (id) WHERE b.x <= 500 AND (a.x = 1 OR EXISTS (SELECT FROM c WHERE c.x = a.x))";
    assert!(has_loop(&mut db, "off", statement) && !db.shape(statement).contains("hashed"));
    assert!(has_loop(&mut db, "all", statement));
    assert_has(&db.shape(statement), "hashed");
}

#[test]
fn a_loop_that_stops_early_on_a_bounded_side_stays() {
    let mut db =
        all("CREATE TABLE big AS SELECT g % 5 AS k FROM generate_series(1, 50000) g; ANALYZE big");
    for statement in [
        "SELECT * FROM unnest(ARRAY[1, 2]) s WHERE EXISTS (SELECT FROM big WHERE k = s)",
        "SELECT * FROM (SELECT k FROM big LIMIT 2) s WHERE NOT EXISTS (SELECT FROM big WHERE k = s.k)",
        "SELECT * FROM (SELECT k FROM big LIMIT 5) s JOIN big USING (k) LIMIT 10",
    ] {
        let [stock, ours] = ["off", "all"].map(|scope| has_loop(&mut db, scope, statement));
        assert_eq!(ours, stock, "{statement}");
    }
}

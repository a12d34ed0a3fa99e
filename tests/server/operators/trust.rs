//! What another role's operators and views can and cannot bring about.

use crate::costsize::scope_all::ALL;
use crate::harness::*;

#[test]
fn the_search_path_cannot_change_a_wrapped_operator() {
    let mut db = Db::with("CREATE TYPE k AS ENUM ('a', 'b'); CREATE SCHEMA trap");
    let role = db.role("intruder");
    db.run(&format!(
        "GRANT ALL ON SCHEMA trap, public TO {role}; SET ROLE {role};
         CREATE FUNCTION trap.yes(int, int) RETURNS bool LANGUAGE sql IMMUTABLE STRICT RETURN true;
         CREATE FUNCTION trap.yes(k, k) RETURNS bool LANGUAGE sql IMMUTABLE STRICT RETURN true;
         CREATE OPERATOR trap.= (LEFTARG = int, RIGHTARG = int, FUNCTION = trap.yes);
         CREATE OPERATOR trap.= (LEFTARG = k, RIGHTARG = k, FUNCTION = trap.yes);
         RESET ROLE; SET search_path = trap, public, pg_catalog"
    ));
    assert_eq!(
        db.text("SELECT 1 = 2, 'a'::k = 'b', 1 =# 2, 'a'::k =# 'b'"),
        "t|t|f|f"
    );
    assert_eq!(db.text("SHOW search_path"), "trap, public, pg_catalog");
}

#[test]
fn a_strangers_operator_beside_the_type_is_refused() {
    let mut db = Db::with(
        "CREATE EXTENSION citext; CREATE SCHEMA app; CREATE DOMAIN app.email AS citext; CREATE TYPE app.k AS ENUM ('a')",
    );
    let role = db.role("stranger");
    db.run(&format!("GRANT ALL ON SCHEMA app TO {role}"));
    for name in ["app.email", "app.k"] {
        let query = format!("SELECT 'a'::{name} =# 'a'::{name}");
        assert_eq!(db.text(&query), "t");
        db.run(&format!(
            "SET ROLE {role}; CREATE FUNCTION app.no({name}, {name}) RETURNS bool LANGUAGE sql RETURN false;
             CREATE OPERATOR app.= (LEFTARG = {name}, RIGHTARG = {name}, FUNCTION = app.no); RESET ROLE"
        ));
        db.assert_error(&query, "42501", "cannot stand for");
    }
}

#[test]
fn a_strangers_operator_is_no_twin() {
    let mut db = Db::with(
        "CREATE FUNCTION near(int, int) RETURNS bool LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN abs($1 - $2) < 2; END';
         CREATE OPERATOR <~> (LEFTARG = int, RIGHTARG = int, FUNCTION = near, RESTRICT = selectivity_match, JOIN = selectivity_match_join);
         CREATE TABLE t AS SELECT g % 5 AS x FROM generate_series(1, 50) g; ANALYZE t",
    );
    let role = db.role("stranger");
    db.run(&format!(
        "GRANT ALL ON SCHEMA public TO {role}; SET ROLE {role};
         CREATE FUNCTION heard(int, int) RETURNS bool LANGUAGE plpgsql AS 'BEGIN RAISE NOTICE ''run''; RETURN false; END';
         CREATE OPERATOR =!= (LEFTARG = int, RIGHTARG = int, FUNCTION = heard);
         CREATE OPERATOR !=! (LEFTARG = int, RIGHTARG = int, FUNCTION = near, RESTRICT = neqsel, JOIN = neqjoinsel, NEGATOR = =!=);
         RESET ROLE"
    ));
    db.planned("t", "x <~> 3");
    db.planned("t a, t b", "a.x <~> b.x");
    assert_eq!(db.take_notices(), [""; 0]);
}

const MASKED: &str = "
    CREATE TABLE t AS SELECT g % 2 = 0 AS open, CASE WHEN g % 2 = 0 THEN 'public' ELSE 'secret' || g % 20 END AS v
    FROM generate_series(1, 10000) g; ANALYZE t;
    CREATE VIEW masked AS SELECT CASE WHEN open THEN v END AS v FROM t;
    CREATE VIEW masked_later AS SELECT CASE WHEN open THEN v END AS v FROM (TABLE t LIMIT 9999) s;
    CREATE VIEW first AS SELECT v FROM t LIMIT 1; GRANT SELECT ON masked, masked_later, first TO PUBLIC;
    CREATE FUNCTION heard(text) RETURNS bool LANGUAGE plpgsql STABLE AS 'BEGIN RAISE NOTICE ''%'', $1; RETURN true; END'";

#[test]
fn what_a_view_masks_reaches_no_function() {
    let mut db = Db::with(&format!(
        "{MASKED}; SELECT selectivity_attach_function('heard(text)'); {ALL}"
    ));
    let role = db.role("reader");
    db.planned("t", "heard(v)");
    assert_has(&db.take_notices().concat(), "secret");
    for role in ["postgres", &role] {
        db.run(&format!("SET ROLE {role}"));
        for view in ["masked", "masked_later"] {
            db.planned(view, "heard(v)");
            assert!(!db.take_notices().concat().contains("secret"), "{view}");
        }
    }
}

#[test]
fn a_declared_estimator_gets_no_statistics_through_a_view() {
    let mut db = Db::with(&format!(
        "{MASKED}; CREATE FUNCTION told(jsonb) RETURNS float8 LANGUAGE plpgsql STABLE AS 'BEGIN RAISE NOTICE ''%'', $1; RETURN 0.5; END';
         SELECT selectivity_attach_function('heard(text)', estimator => 'told(jsonb)')"
    ));
    let role = db.role("reader");
    db.run(&format!("SET ROLE {role}"));
    db.planned("first", "heard(v)");
    assert_has(&db.take_notices().concat(), r#""statistics": null"#);
}

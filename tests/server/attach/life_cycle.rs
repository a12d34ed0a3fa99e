//! Attachments through detaching, DDL, other connections, dumps and upgrades.

use crate::attach::attaching::OBJECTS;
use crate::cluster::{Cluster, dump_and_restore};
use crate::harness::*;

const ATTACH: &str = "
    SELECT selectivity_attach_operator('~=(int,int)', estimator => 'tenth(jsonb)'),
        selectivity_attach_function('near(int,int)', constant => 0.25), selectivity_attach_operator('<<<(int,int)')";

const CATALOG: &str = "
    SELECT (SELECT array_agg(o ORDER BY oid) FROM pg_operator o WHERE oid > 16383),
        (SELECT array_agg(p ORDER BY oid) FROM pg_proc p WHERE proname = 'near'),
        (SELECT array_agg(d ORDER BY objid, refobjid) FROM pg_depend d WHERE objid > 16383)";

const STATUS: &str = "SELECT target, status FROM selectivity_attachments ORDER BY 1";

#[test]
fn attaching_twice_and_detaching_restores_the_original() {
    let mut db = Db::with(OBJECTS);
    let before = db.text(CATALOG);
    db.run(ATTACH);
    db.run("SELECT selectivity_attach_operator('~=(int,int)', 'LT'), selectivity_attach_function('near(int,int)')");
    assert_eq!(
        db.text("SELECT * FROM selectivity_attachments ORDER BY target"),
        "operator|<<<(integer,integer)|lt|||||||attached\n\
         function|near(integer,integer)||||||||attached\n\
         operator|~=(integer,integer)|lt||||contsel|contjoinsel||attached"
    );
    db.run("SELECT selectivity_detach_operator('~=(int,int)'), selectivity_detach_function('near(int,int)')");
    assert_eq!(
        db.text("SELECT selectivity_detach_all()"),
        "operator public.<<<(integer,integer) is detached"
    );
    assert_eq!(db.text(CATALOG), before);
}

#[test]
fn scope_off_gives_the_former_figures() {
    let mut db = Db::with(OBJECTS);
    db.run("CREATE EXTENSION citext; ALTER TABLE t ALTER word TYPE citext; ANALYZE t");
    let queries = [
        ("t", "x ~= 5 OR x <<< 5"),
        ("t", "near(x, 5)"),
        ("t", "word > 'w2' AND word < 'w3'"),
        (
            "t",
            "(word > 'w2' AND word <= 'w3' AND word > 'w1') OR x = 1",
        ),
        (
            "t",
            "word IN ('w1', 'w2', 'w3', 'w4', 'w5', 'w6', 'w7', 'w8')",
        ),
        ("t", "word IS DISTINCT FROM 'w1'"),
        ("t a, t b", "a.x ~= b.x AND near(a.y, b.y)"),
        ("t a, t b", "a.word = b.word"),
    ];
    let before = queries.map(|(from, predicate)| db.planned(from, predicate));
    db.run(ATTACH);
    db.run("SELECT selectivity_attach_operator((o || '(citext,citext)')::regoperator) FROM unnest('{=,<,>}'::text[]) o");
    db.set("model", "informix");
    db.set("scope", "off");
    assert_eq!(
        queries.map(|(from, predicate)| db.planned(from, predicate)),
        before
    );
}

#[test]
fn a_change_reaches_prepared_statements_elsewhere_at_commit() {
    let mut db = Db::with(OBJECTS);
    let mut other = Db::connect(&db.name);
    other.run("PREPARE p AS SELECT * FROM t WHERE near(x, 1)");
    let mut seen = || other.plan_rows("EXECUTE p");
    assert_eq!(seen(), 333.0);
    for (constant, rows) in [(0.2, 200.0), (0.7, 700.0)] {
        let before = seen();
        db.run(&format!(
            "BEGIN; SELECT selectivity_attach_function('near(int,int)', {constant})"
        ));
        assert_eq!((db.planned("t", "near(x, 1)"), seen()), (rows, before));
        db.run("COMMIT");
        assert_eq!(seen(), rows);
    }
    db.run("BEGIN; SELECT selectivity_attach_function('near(int,int)', 0.1)");
    assert_eq!(db.planned("t", "near(x, 1)"), 100.0);
    db.run("ROLLBACK");
    assert_eq!((db.planned("t", "near(x, 1)"), seen()), (700.0, 700.0));
    db.run("SELECT selectivity_detach_all()");
    assert_eq!(seen(), 333.0);
}

#[test]
fn renames_and_drops_by_any_owner_leave_nothing_stale() {
    let mut db = Db::with(OBJECTS);
    let role = db.role("owner");
    db.run(ATTACH);
    db.run(&format!(
        "CREATE TYPE k AS (n int); CREATE FUNCTION place(k) RETURNS float8 LANGUAGE sql IMMUTABLE RETURN 1;
         SELECT selectivity_attach_type('k', 'place(k)'); ALTER TYPE k RENAME TO key;
         GRANT ALL ON DATABASE {0} TO {role}; GRANT SELECT ON t TO {role}; CREATE SCHEMA a AUTHORIZATION {role};
         ALTER FUNCTION near OWNER TO {role}; ALTER OPERATOR ~= (int, int) OWNER TO {role};
         ALTER FUNCTION tenth RENAME TO guess; SET ROLE {role};
         ALTER FUNCTION near SET SCHEMA a; ALTER FUNCTION a.near RENAME TO close;
         ALTER OPERATOR ~= (int, int) SET SCHEMA a; ALTER SCHEMA a RENAME TO b",
        db.name
    ));
    assert_eq!(
        db.text(STATUS),
        "<<<(integer,integer)|attached\nb.close(integer,integer)|attached\nb.~=(integer,integer)|attached\nkey|attached"
    );
    assert_eq!(
        db.planned("t", "b.close(x, 1) AND x OPERATOR(b.~=) 1"),
        25.0
    );
    db.run("RESET ROLE; DROP FUNCTION guess");
    db.assert_planned_within(1.15, "t", "x OPERATOR(b.~=) 500");
    db.run(&format!(
        "DROP TYPE key CASCADE; SET ROLE {role}; DROP SCHEMA b CASCADE"
    ));
    assert_eq!(db.text("SELECT name FROM selectivity_attached"), "<<<");
}

#[test]
fn a_redeployed_function_is_repaired() {
    let mut db = Db::with(OBJECTS);
    db.run(ATTACH);
    db.run(
        "CREATE OR REPLACE FUNCTION near(int, int) RETURNS bool LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN true; END';
         ALTER OPERATOR ~= (int, int) SET (RESTRICT = areasel)",
    );
    assert_eq!(db.text(STATUS).matches("drifted").count(), 2);
    assert_eq!(db.query("SELECT selectivity_reattach()").len(), 2);
    assert_eq!(db.planned("t", "near(x, 1) AND x ~= 1"), 25.0);
    db.run("SELECT selectivity_detach_all()");
    assert_eq!(
        db.text("SELECT oprrest, oprjoin FROM pg_operator WHERE oid = '~=(int,int)'::regoperator"),
        "areasel|contjoinsel"
    );
}

#[test]
fn dropping_the_extension_takes_nothing_else() {
    assert_dropping_spares("citext", "a");
}

#[test]
fn nor_does_it_take_operators_that_had_no_estimator_needs_semver() {
    assert_dropping_spares("semver", "1.2.3");
}

/// `extension` has a type of the same name, and `value` is one of that type.
fn assert_dropping_spares(extension: &str, value: &str) {
    for drop in [
        "DROP EXTENSION pg_selectivity",
        "DROP EXTENSION pg_selectivity CASCADE",
        "DROP SCHEMA home CASCADE",
        "DROP OWNED BY {role} CASCADE",
        "DROP EXTENSION plpgsql CASCADE",
        "SET session_replication_role = replica; DROP EXTENSION IF EXISTS nothing, pg_selectivity CASCADE",
    ] {
        let mut db = Db::create("");
        let role = db.role("landlord");
        db.run(&format!(
            "CREATE SCHEMA home AUTHORIZATION {role}; CREATE EXTENSION pg_selectivity SCHEMA home;
             CREATE EXTENSION {extension}; CREATE TABLE t AS SELECT '{value}'::{extension} AS v; CREATE INDEX ON t (v);
             CREATE FUNCTION f(int, int) RETURNS bool LANGUAGE internal IMMUTABLE SUPPORT home.selectivity_support AS 'int4lt';
             CREATE OPERATOR <<< (LEFTARG = int, RIGHTARG = int, FUNCTION = f, JOIN = home.selectivity_lt_join);
             SELECT home.selectivity_attach_operator('<({extension},{extension})')"
        ));
        let drop = drop.replace("{role}", &role);
        let refusal = db.error(&drop);
        assert_eq!(refusal.code().code(), "2BP01");
        assert_has(refusal.detail().unwrap(), "<<<(integer,integer)");
        db.run(refusal.hint().unwrap().strip_prefix("First run: ").unwrap());
        db.run(&drop);
        assert_eq!(
            db.text("SELECT v, v < v, 1 <<< 2, to_regclass('t_v_idx') FROM t"),
            format!("{value}|f|t|t_v_idx")
        );
        assert_eq!(
            db.text("SELECT count(*) FROM pg_extension WHERE extname = 'pg_selectivity'"),
            "0"
        );
    }
}

fn attach_everything(db: &mut Db) {
    db.run(OBJECTS);
    db.run(ATTACH);
    db.run(
        "CREATE EXTENSION ltree; CREATE FUNCTION depth(ltree) RETURNS float8 LANGUAGE sql IMMUTABLE RETURN nlevel($1);
         SELECT selectivity_attach_type('ltree', 'depth(ltree)'),
             selectivity_attach_operator('<@(ltree,ltree)', constant => 0.4);
         CREATE VIEW v AS SELECT * FROM t WHERE x <# '101'",
    );
}

#[track_caller]
fn assert_whole(db: &mut Db, attachments: &str) {
    db.run("ANALYZE t");
    assert_eq!(
        db.text("SELECT * FROM selectivity_attachments ORDER BY target"),
        attachments
    );
    assert_eq!(
        db.planned("t", "near(x, 1) AND x ~= 1 AND word::ltree <@ 'a'"),
        10.0
    );
    assert_eq!(db.actual("v", "true"), 100.0);
    db.run("ALTER FUNCTION near RENAME TO close; SELECT selectivity_detach_all(); DROP EXTENSION pg_selectivity CASCADE");
    assert_eq!(db.planned("t", "x ~= 1"), 1.0);
}

#[test]
fn attachments_survive_a_dump() {
    let mut db = Db::new();
    attach_everything(&mut db);
    let attachments = db.text("SELECT * FROM selectivity_attachments ORDER BY target");
    for format in ["plain", "custom"] {
        let mut copy = dump_and_restore(&db, format);
        // A dump says nothing of another extension's members.
        let drifted =
            copy.text("SELECT target FROM selectivity_attachments WHERE status <> 'attached'");
        assert_eq!(drifted, "<@(ltree,ltree)");
        copy.run("SELECT selectivity_reattach()");
        assert_whole(&mut copy, &attachments);
    }
}

#[test]
fn attachments_and_samples_survive_pg_upgrade_from_15_to_18() {
    let (old, new) = (Cluster::create("install-15"), Cluster::create("install-18"));
    let mut db = old.start("");
    db.run("CREATE EXTENSION pg_selectivity");
    attach_everything(&mut db);
    let attachments = db.text("SELECT * FROM selectivity_attachments ORDER BY target");
    db.run("SELECT selectivity_create_sample('t')");
    old.stop("fast");
    let binaries = format!("{}/install-15/bin", std::env::var("PGHOST").unwrap());
    let arguments = [
        "-N",
        "-b",
        &binaries,
        "-d",
        &old.folder,
        "-D",
        &new.folder,
        "-s",
        &new.folder,
    ];
    new.run("pg_upgrade", &arguments);
    let mut db = new.start("");
    assert_eq!(
        db.text("SELECT rows, stale FROM selectivity_samples"),
        "1000|f"
    );
    assert_eq!(db.whole("t", "x = 5 AND word = 'w1'", "").method, "sample");
    assert_whole(&mut db, &attachments);
}

const IN_A_SCHEMA: &str = "CREATE SCHEMA s; CREATE TYPE mood AS ENUM ('ok');
    CREATE FUNCTION s.f(int) RETURNS bool LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN true; END';
    CREATE FUNCTION x(mood) RETURNS float8 LANGUAGE sql IMMUTABLE RETURN 1; CREATE FUNCTION y() RETURNS int LANGUAGE sql RETURN 1;
    CREATE FUNCTION z() RETURNS int LANGUAGE sql RETURN 1; SELECT selectivity_attach_function('s.f(int)', constant => 0.2)";

#[test]
fn unrelated_ddl_never_waits() {
    let mut db = Db::with(&format!(
        "{IN_A_SCHEMA}; SELECT selectivity_attach_type('mood', 'x(mood)')"
    ));
    let mut other = Db::connect(&db.name);
    other.run("SET lock_timeout = '5s'");
    db.run("BEGIN; ALTER FUNCTION y() STABLE; SELECT selectivity_attach_function('s.f(int)')");
    other.run("ALTER FUNCTION z() RENAME TO w; DROP FUNCTION w()");
    db.run("COMMIT");
    assert_eq!(
        db.text("SELECT status FROM selectivity_attachments"),
        "attached\nattached"
    );
}

#[test]
fn a_function_and_its_schema_are_renamed_at_once() {
    let mut db = Db::with(IN_A_SCHEMA);
    db.run("BEGIN; ALTER FUNCTION s.f(int) RENAME TO g");
    let mut other = Db::connect(&db.name);
    let pid = other.text("SELECT pg_backend_pid()");
    let rename = std::thread::spawn(move || other.run("ALTER SCHEMA s RENAME TO t"));
    while !rename.is_finished() && db.text(&format!("SELECT pg_blocking_pids({pid})")) == "{}" {}
    db.run("COMMIT");
    rename.join().unwrap();
    assert_eq!(
        db.text("SELECT target, constant, status FROM selectivity_attachments"),
        "t.g(integer)|0.2|attached"
    );
}

#[test]
fn our_own_schema_keeps_its_name() {
    Db::new().assert_error(
        "ALTER SCHEMA public RENAME TO other",
        "0A000",
        "holds pg_selectivity",
    );
}

#[test]
fn the_documented_step_lets_the_installers_objects_be_reassigned() {
    let mut db = Db::create("");
    let (installer, heir) = (db.role("installer"), db.role("heir"));
    db.run(&format!(
        "ALTER ROLE {installer} SUPERUSER; SET ROLE {installer}; CREATE EXTENSION pg_selectivity; RESET ROLE"
    ));
    let reassign = format!("REASSIGN OWNED BY {installer} TO {heir}");
    db.assert_error(&reassign, "42501", "event trigger");
    let page = include_str!("../../../docs/storage.md");
    let step = page
        .rsplit("```sql")
        .next()
        .unwrap()
        .split("\\gexec")
        .next()
        .unwrap();
    let statements = db.text(step);
    db.run(&statements.replace('\n', ";"));
    db.run(&format!("{reassign}; DROP ROLE {installer}"));
    let inherited = format!(
        "SELECT DISTINCT classid::regclass FROM pg_shdepend WHERE refobjid = '{heir}'::regrole AND deptype = 'o'"
    );
    assert_eq!(db.text(&inherited), "pg_extension");
    db.run(OBJECTS);
    db.run(ATTACH);
    assert_eq!(db.planned("t", "near(x, 1)"), 250.0);
}

//! Every kind of dump restores, with the settings and attachments that still apply.

use std::sync::atomic::{AtomicUsize, Ordering};

use crate::cluster::{program, warnings_of};
use crate::harness::*;
use crate::sample_store::ours::shows_hidden;

/// Each attachment has a constant of its own, by which it is known when its target is gone.
pub const OBJECTS: &str = r#"
    CREATE TABLE t (id int PRIMARY KEY, "odd, ""name""" text); CREATE TABLE log (LIKE t);
    CREATE SCHEMA old; CREATE TABLE old."T t" (LIKE t); CREATE TYPE old.mood AS ENUM ('ok');
    CREATE FUNCTION g(int) RETURNS bool LANGUAGE plpgsql STABLE AS 'BEGIN RETURN true; END';
    CREATE FUNCTION old.h(int) RETURNS bool LANGUAGE plpgsql STABLE AS 'BEGIN RETURN true; END';
    CREATE FUNCTION old.f(old.mood) RETURNS bool LANGUAGE plpgsql STABLE AS 'BEGIN RETURN true; END';
    CREATE OPERATOR old.<<< (LEFTARG = int, RIGHTARG = int, FUNCTION = int4lt, RESTRICT = contsel);
    SELECT selectivity_create_sample('t', 500, ARRAY['odd, "name"']::name[]), selectivity_create_sample('log', 600),
        selectivity_create_sample('old."T t"', 700, '{id}');
    SELECT selectivity_attach_function('g(int)', 0.01), selectivity_attach_function('old.h(int)', 0.02),
        selectivity_attach_operator('old.<<<(int,int)', constant => 0.03), selectivity_attach_function('old.f(old.mood)', 0.04)"#;

const ROWS: &str = "
    INSERT INTO t SELECT g, 'n' || g FROM generate_series(1, 1000) g; ANALYZE t";

/// What follows `CREATE EXTENSION` for today's catalog, and for that of the first release.
const VERSIONS: [&str; 2] = ["", "VERSION '0.1.0'"];

const SAMPLED: &str = "SELECT sample_rows FROM selectivity_samples ORDER BY 1";
const STATUS: &str = "SELECT constant, status FROM selectivity_attachments ORDER BY 1";
const SKIPPED: &str = "WARNING:  skipped";

fn source(version: &str) -> Db {
    let mut db = Db::create("");
    db.run(&format!(
        "CREATE EXTENSION pg_selectivity {version}; {OBJECTS}; {ROWS}"
    ));
    db
}

/// The sample settings and the attachments.
#[track_caller]
pub fn declared(db: &mut Db) -> [String; 2] {
    [
        "SELECT relation, sample_rows, columns FROM selectivity_samples ORDER BY sample_rows",
        "SELECT * FROM selectivity_attachments ORDER BY target",
    ]
    .map(|query| db.text(query))
}

/// Returns the name of the file.
#[track_caller]
pub fn dump(db: &Db, options: &[&str]) -> String {
    static COUNT: AtomicUsize = AtomicUsize::new(0);
    let number = COUNT.fetch_add(1, Ordering::Relaxed);
    let file = format!("dump_{}_{number}", std::process::id());
    let arguments = [options, &["-f", &file, &db.name]].concat();
    program("install", "pg_dump", &arguments);
    file
}

/// Runs a plain dump, which must give no error, and returns its warnings.
#[track_caller]
pub fn load(into: &Db, file: &str, options: &[&str]) -> String {
    let rest = ["-Xq", "-v", "ON_ERROR_STOP=1", "-f", file, &into.name];
    warnings_of("psql", &[options, &rest].concat())
}

#[track_caller]
fn restore(into: &Db, file: &str, options: &[&str]) {
    let rest = ["-e", "-d", &into.name, file];
    program("install", "pg_restore", &[options, &rest].concat());
}

/// The copy has what `db` has, and plans by it.
#[track_caller]
fn assert_same(copy: &mut Db, db: &mut Db, case: impl std::fmt::Debug) {
    assert_eq!(declared(copy), declared(db), "{case:?}");
    copy.run("ANALYZE t; SELECT selectivity_refresh_samples()");
    assert_eq!(copy.planned("t", "g(id)"), 10.0, "{case:?}");
    let unusable = "SELECT relation FROM selectivity_samples WHERE stale";
    assert_eq!(copy.text(unusable), "", "{case:?}");
}

#[test]
fn a_whole_dump_restores_in_every_way() {
    for version in VERSIONS {
        let mut db = source(version);
        let (plain, custom) = (dump(&db, &[]), dump(&db, &["-Fc"]));
        for options in [&[][..], &["-1"]] {
            let mut copy = Db::create("");
            assert_eq!(load(&copy, &plain, options), "");
            assert_same(&mut copy, &mut db, (version, options));
        }
        for options in ["-1", "-j2"] {
            let mut copy = Db::create("");
            restore(&copy, &custom, &[options]);
            assert_same(&mut copy, &mut db, (version, options));
        }
    }
}

#[test]
fn so_does_one_of_inserts_or_one_that_is_loaded_as_a_replica() {
    let mut db = source("");
    for (dumping, loading) in [
        (&["--inserts"][..], &[][..]),
        (&["--column-inserts", "--rows-per-insert=3"], &[]),
        (&[], &["-c", "SET session_replication_role = replica"]),
    ] {
        let mut copy = Db::create("");
        load(&copy, &dump(&db, dumping), loading);
        assert_same(&mut copy, &mut db, (dumping, loading));
        assert_eq!(copy.text("TABLE selectivity_dump"), "");
    }
}

#[test]
fn a_dump_holds_no_sampled_value() {
    let db = Db::with(
        "CREATE TABLE t AS SELECT 'hidden-' || g AS s FROM generate_series(1, 100) g; SELECT selectivity_create_sample('t')",
    );
    let text = program("install", "pg_dump", &["--exclude-table-data=t", &db.name]);
    assert!(!shows_hidden(text));
}

#[test]
fn a_materialized_view_that_is_created_after_the_data_keeps_its_setting() {
    for version in VERSIONS {
        let mut db = source(version);
        // It depends on the primary key, which pg_dump makes last.
        db.run(
            "CREATE MATERIALIZED VIEW late AS SELECT t.*, count(*) FROM t GROUP BY id;
             SELECT selectivity_create_sample('late', 800, '{id}')",
        );
        let file = dump(&db, &["-Fc"]);
        for options in [&[][..], &["-1"], &["-j2"]] {
            let mut copy = Db::create("");
            restore(&copy, &file, options);
            assert_same(&mut copy, &mut db, (version, options));
        }
    }
}

#[test]
fn leaving_out_a_table_skips_its_setting_alone() {
    for version in VERSIONS {
        let mut db = source(version);
        let mut copy = Db::create("");
        let warnings = load(&copy, &dump(&db, &["-T", "log"]), &["-1"]);
        assert_eq!(warnings.matches(SKIPPED).count(), 1, "{warnings}");
        assert_has(&warnings, "public.log");
        db.run("DROP TABLE log");
        assert_same(&mut copy, &mut db, version);
    }
}

#[track_caller]
fn assert_lacks_only_schema_old(copy: &mut Db, version: &str) {
    assert_eq!(copy.text(SAMPLED), "500\n600", "{version}");
    assert_eq!(
        copy.text(STATUS),
        "0.01|attached\n0.02|missing\n0.03|missing",
        "{version}"
    );
}

#[test]
fn leaving_out_a_schema_skips_what_needs_its_types() {
    for version in VERSIONS {
        let db = source(version);
        let mut copy = Db::create("");
        let warnings = load(&copy, &dump(&db, &["-N", "old"]), &["-1"]);
        assert_has(&warnings, SKIPPED);
        assert_lacks_only_schema_old(&mut copy, version);
    }
}

#[test]
fn one_schema_restores_into_a_database_with_the_extension() {
    for version in VERSIONS {
        let db = source(version);
        for dumping in [&["-Fc"][..], &["-Fc", "-n", "public"]] {
            let mut copy = Db::new();
            restore(&copy, &dump(&db, dumping), &["-1", "-n", "public"]);
            assert_lacks_only_schema_old(&mut copy, version);
        }
    }
}

#[test]
fn data_alone_replaces_the_attachments_that_are_there() {
    for (version, options) in [
        (VERSIONS[0], &["-a"][..]),
        (VERSIONS[0], &["-a", "--disable-triggers"]),
        (VERSIONS[1], &["-a"]),
    ] {
        let mut db = source(version);
        let mut copy = Db::with(OBJECTS);
        copy.run("SELECT selectivity_attach_function('g(int)', 0.9)");
        load(&copy, &dump(&db, options), &[]);
        assert_same(&mut copy, &mut db, (version, options));
        copy.run("SELECT selectivity_attach_function('g(int)', 0.5)");
        assert_eq!(copy.planned("t", "g(id)"), 500.0);
        copy.run("SELECT selectivity_detach_function('g(int)')");
        assert_eq!(
            copy.text(STATUS),
            "0.02|attached\n0.03|attached\n0.04|attached"
        );
    }
}

#[test]
fn grants_on_everything_in_our_schema_restore() {
    for version in VERSIONS {
        let mut db = source(version);
        let role = db.role("app");
        db.run(&format!(
            "GRANT ALL ON ALL TABLES IN SCHEMA public TO {role}; GRANT ALL ON ALL FUNCTIONS IN SCHEMA public TO {role}"
        ));
        let mut copy = Db::create("");
        load(&copy, &dump(&db, &[]), &["-1"]);
        assert_same(&mut copy, &mut db, version);
    }
}

/// By name, one of these extensions is dropped before ours and one after.
const ON_OTHER_EXTENSIONS: &str = "
    CREATE EXTENSION ltree; CREATE EXTENSION seg;
    SELECT selectivity_attach_operator('<@(ltree,ltree)', constant => 0.05), selectivity_attach_operator('&&(seg,seg)', constant => 0.06)";

#[test]
fn a_clean_restore_replaces_a_database_in_use() {
    let mut db = source("");
    db.run(ON_OTHER_EXTENSIONS);
    let file = dump(&db, &["-Fc"]);
    let mut copy = Db::with(&format!("{OBJECTS}; {ON_OTHER_EXTENSIONS}"));
    for options in [&["--clean"][..], &["--clean", "--if-exists", "-1"]] {
        restore(&copy, &file, options);
        copy.run("SELECT selectivity_reattach()");
        assert_same(&mut copy, &mut db, options);
    }
}

#[test]
fn an_attachment_left_inactive_is_reported_with_its_repair() {
    for version in VERSIONS {
        let mut db = source(version);
        db.run(ON_OTHER_EXTENSIONS);
        let mut copy = Db::create("");
        let warnings = load(&copy, &dump(&db, &[]), &[]);
        let audit = "FROM selectivity_audit() WHERE target ~ '&&.*seg'";
        assert_eq!(
            copy.text(&format!("SELECT problem {audit}")),
            "attached, but drifted"
        );
        assert_has(&warnings, "WARNING");
        let mut hints = warnings.lines().filter(|line| line.starts_with("HINT"));
        assert!(
            hints.any(|hint| hint.contains("selectivity_reattach()")),
            "{warnings}"
        );
        let fix = copy.text(&format!("SELECT fix {audit}"));
        assert_has(&fix, "selectivity_reattach()");
        copy.run(&fix);
        assert_same(&mut copy, &mut db, version);
    }
}

#[test]
fn a_plain_role_restores_the_settings_of_its_own_tables_and_no_attachment() {
    let (mut db, mut copy) = (Db::new(), Db::new());
    let role = db.role("owner");
    for db in [&mut db, &mut copy] {
        db.run(&format!(
            "ALTER DATABASE {} OWNER TO {role}; CREATE EXTENSION ltree; CREATE TABLE theirs (id int)",
            db.name
        ));
    }
    // The target is an extension's, since only a superuser may create an object with our estimators.
    db.run(&format!(
        "ALTER ROLE {role} LOGIN; CREATE TABLE mine AS SELECT generate_series(1, 100) AS id; ALTER TABLE mine OWNER TO {role};
         SELECT selectivity_create_sample('mine', 500), selectivity_create_sample('theirs', 600),
             selectivity_attach_operator('<@(ltree,ltree)', constant => 0.01)"
    ));
    // Only its owner may comment on an extension.
    let file = dump(&db, &["-U", &role, "--no-comments", "-T", "theirs"]);
    assert_has(&load(&copy, &file, &["-U", &role, "-1"]), SKIPPED);
    assert_eq!(copy.text(SAMPLED), "500");
    assert_eq!(copy.text("TABLE selectivity_attached"), "");
}

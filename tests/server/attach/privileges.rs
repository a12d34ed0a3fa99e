//! No privilege on the extension's tables lets a plain role change them, or run code as a superuser.

use crate::cluster::{dump_and_restore, program};
use crate::harness::*;

/// Each table, with a column that can be set to itself.
const TABLES: [(&str, &str); 3] = [
    ("selectivity_attached", "constant"),
    ("selectivity_sampled", "sample_rows"),
    ("selectivity_sample_data", "content"),
];
const VIEWS: [&str; 3] = [
    "selectivity_targets",
    "selectivity_attachments",
    "selectivity_samples",
];

const NO_WRITE: &str = "must be superuser or its owner to change table";
const NO_TRIGGER: &str = "cannot put a trigger on";

const STORED: &str = "SELECT * FROM selectivity_attached ORDER BY 1, 2; TABLE selectivity_sampled;
    SELECT relation, column_number, md5(content) FROM selectivity_sample_data ORDER BY 1, 2";
const TRIGGERS: &str = "SELECT pg_get_triggerdef(oid), tgenabled FROM pg_trigger
    WHERE tgrelid::regclass::text ~ '^selectivity_' ORDER BY 1";
const KEY: &str =
    "FOREIGN KEY (attachment, role) REFERENCES public.selectivity_attached ON DELETE CASCADE";

/// Returns a role with every privilege, which owns the sampled table `t` and the attached function
/// `f`. Its trigger function `tell` warns of each call, and is on its table `mine`.
fn grant_all(db: &mut Db) -> String {
    let role = db.role("app");
    db.run(&format!(
        "GRANT ALL ON SCHEMA public TO {role}; GRANT ALL ON DATABASE {} TO {role};
         GRANT ALL ON ALL TABLES IN SCHEMA public TO {role}; GRANT ALL ON ALL FUNCTIONS IN SCHEMA public TO {role};
         SET ROLE {role};
         CREATE TABLE t AS SELECT g % 100 AS x, g % 7 AS y, g AS z FROM generate_series(1, 10000) g; ANALYZE t;
         SELECT selectivity_create_sample('t', columns => '{{x,y}}');
         CREATE FUNCTION f(int) RETURNS bool LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN true; END';
         CREATE FUNCTION tell() RETURNS trigger LANGUAGE plpgsql
             AS $$ BEGIN RAISE WARNING 'tell runs as %', current_user; RETURN NULL; END $$;
         CREATE TABLE mine (attachment uuid, role text);
         CREATE TRIGGER tell AFTER DELETE ON mine EXECUTE FUNCTION tell();
         RESET ROLE; SELECT selectivity_attach_function('f(int)', constant => 0.25)",
        db.name
    ));
    db.take_notices();
    role
}

fn granted() -> (Db, String) {
    let mut db = Db::new();
    let role = grant_all(&mut db);
    (db, role)
}

#[test]
fn a_grantee_cannot_put_a_trigger_on_a_table_or_view() {
    let (mut db, role) = granted();
    let before = db.text(TRIGGERS);
    db.run(&format!("SET SESSION AUTHORIZATION {role}"));
    for relation in TABLES.map(|(table, _)| table).into_iter().chain(VIEWS) {
        let create =
            format!("CREATE TRIGGER tell AFTER DELETE ON {relation} EXECUTE FUNCTION tell()");
        db.assert_error(&create, "42501", &format!("{NO_TRIGGER} public.{relation}"));
    }
    for create in [
        "CREATE TRIGGER tell INSTEAD OF DELETE ON selectivity_samples FOR EACH ROW EXECUTE FUNCTION tell()",
        "CREATE CONSTRAINT TRIGGER tell AFTER DELETE ON selectivity_attached FOR EACH ROW EXECUTE FUNCTION tell()",
        "CREATE OR REPLACE TRIGGER changed AFTER DELETE ON selectivity_attached EXECUTE FUNCTION tell()",
        "CREATE OR REPLACE TRIGGER guard BEFORE TRUNCATE ON selectivity_sampled EXECUTE FUNCTION selectivity_guard_write()",
        "DO $$ BEGIN CREATE TRIGGER tell AFTER DELETE ON selectivity_attached EXECUTE FUNCTION tell();
             EXCEPTION WHEN division_by_zero THEN NULL; END $$",
    ] {
        db.assert_error(create, "42501", NO_TRIGGER);
    }
    db.run("DROP FUNCTION f");
    assert_eq!(db.text("TABLE selectivity_attached"), "");
    assert_eq!(db.take_notices(), [""; 0]);
    assert_eq!(db.text(TRIGGERS), before);
}

#[test]
fn a_grantee_cannot_refer_to_a_table_in_a_foreign_key() {
    let (mut db, role) = granted();
    db.run(&format!("SET ROLE {role}"));
    for create in [
        format!("ALTER TABLE mine ADD {KEY}"),
        format!("ALTER TABLE mine ADD {KEY} NOT VALID"),
        format!("CREATE TABLE other (attachment uuid, role text, {KEY})"),
        format!("CREATE TABLE other (attachment uuid, role text, {KEY}) PARTITION BY LIST (role)"),
        format!("CREATE SCHEMA s CREATE TABLE other (attachment uuid, role text, {KEY})"),
        "ALTER TABLE mine ADD relation regclass REFERENCES selectivity_sampled".to_owned(),
        "CREATE TABLE other (r oid, c int2, FOREIGN KEY (r, c) REFERENCES selectivity_sample_data)"
            .to_owned(),
    ] {
        db.assert_error(&create, "42501", NO_TRIGGER);
    }
    db.run("RESET ROLE; SELECT selectivity_attach_function('f(int)', constant => 0.5)");
    assert_eq!(db.planned("t", "f(x)"), 5000.0);
    assert_eq!(db.take_notices(), [""; 0]);
}

#[test]
fn a_foreign_key_does_not_cascade_before_its_command_is_refused() {
    let (mut db, role) = granted();
    db.run(&format!(
        "SET ROLE {role}; INSERT INTO mine SELECT attachment, role FROM selectivity_attached;
         CREATE FUNCTION drop_f() RETURNS bool LANGUAGE plpgsql AS 'BEGIN DROP FUNCTION f; RETURN true; END'"
    ));
    db.assert_error(
        &format!("ALTER TABLE mine ADD {KEY} NOT VALID, ADD CHECK (drop_f())"),
        "42501",
        NO_TRIGGER,
    );
    assert_eq!(db.take_notices(), [""; 0]);
}

#[test]
fn a_snapshot_older_than_the_extension_does_not_hide_its_tables() {
    let mut db = Db::create("");
    let role = db.role("app");
    db.run(&format!(
        "ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO {role}"
    ));
    let mut early = Db::connect(&db.name);
    early.run(&format!("SET ROLE {role}"));
    early.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1; SAVEPOINT s");
    db.run("CREATE EXTENSION pg_selectivity");
    early.assert_error(
        "CREATE TRIGGER same BEFORE UPDATE ON selectivity_attached
             FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger()",
        "42501",
        NO_TRIGGER,
    );
    early.assert_error(
        "ROLLBACK TO s; DELETE FROM selectivity_attached",
        "42501",
        NO_WRITE,
    );
}

#[test]
fn no_privilege_allows_a_write() {
    let (mut db, grantee) = granted();
    let writer = db.role("writer");
    db.run(&format!(
        "ALTER ROLE {grantee} BYPASSRLS; GRANT pg_read_all_data, pg_write_all_data TO {writer}"
    ));
    let before = db.text(STORED);
    for (table, column) in TABLES {
        let refusal = format!("{NO_WRITE} public.{table}");
        for role in [&grantee, &writer] {
            db.run(&format!("SET ROLE {role}"));
            for write in [
                format!("INSERT INTO {table} TABLE {table}"),
                format!("UPDATE {table} SET {column} = {column}"),
                format!("DELETE FROM {table}"),
                format!("CREATE TEMP VIEW v AS TABLE {table}; DELETE FROM v"),
                format!("MERGE INTO {table} USING (SELECT) one ON true WHEN MATCHED THEN DELETE"),
            ] {
                db.assert_error(&write, "42501", &refusal);
            }
        }
        db.run(&format!("SET ROLE {grantee}"));
        db.assert_error(&format!("TRUNCATE {table}"), "42501", &refusal);
        let as_replica =
            format!("RESET ROLE; SET LOCAL session_replication_role = replica; SET ROLE {grantee}");
        db.assert_error(
            &format!("{as_replica}; TRUNCATE {table}"),
            "42501",
            &refusal,
        );
        // A subscription fires only row triggers.
        db.assert_error(
            &format!("RESET ROLE; ALTER TABLE {table} DISABLE TRIGGER guard; {as_replica}; DELETE FROM {table}"),
            "42501",
            &refusal,
        );
    }
    db.run("RESET ROLE");
    assert_eq!(db.text(STORED), before);
}

#[test]
fn internal_functions_change_nothing_for_a_grantee() {
    let (mut db, role) = granted();
    db.run("ALTER TABLE t OWNER TO postgres");
    let before = db.text(STORED);
    db.run(&format!("SET ROLE {role}"));
    for (call, refusal) in [
        (
            "selectivity_record('function', 'f(int)'::regprocedure, NULL, 0.9, NULL, '{}')",
            NO_WRITE,
        ),
        (
            "selectivity_record('function', 'tell()'::regprocedure, NULL, 0.9, NULL, '{}')",
            NO_WRITE,
        ),
        (
            "selectivity_detach(t) FROM selectivity_targets t",
            "must be superuser",
        ),
        ("selectivity_detach_all()", "must be superuser"),
        ("selectivity_create_sample('t', 1)", "must be owner"),
        ("selectivity_drop_sample('t')", "must be owner"),
    ] {
        db.assert_error(&format!("SELECT {call}"), "42501", refusal);
    }
    for definer in ["selectivity_follow_ddl", "selectivity_follow_tables"] {
        db.assert_error(
            &format!("SELECT {definer}()"),
            "0A000",
            "only be called as triggers",
        );
    }
    db.run(
        "SELECT selectivity_follow_drop('t'::regclass, n) FROM generate_series(-1, 4) n;
         SELECT selectivity_follow_rename('z'), selectivity_refresh_samples(); RESET ROLE",
    );
    assert_eq!(db.text(STORED), before);
}

#[test]
fn a_plain_owner_still_samples_renames_and_drops() {
    let (mut db, role) = granted();
    db.run(&format!(
        "SET ROLE {role}; SELECT selectivity_refresh_samples(); ALTER TABLE t RENAME y TO w"
    ));
    assert_eq!(
        db.text("SELECT columns, rows, stale FROM selectivity_samples"),
        "{x,w}|10000|f"
    );
    assert_eq!(
        db.text("ALTER FUNCTION f RENAME TO g; SHOW session_replication_role"),
        "origin"
    );
    assert_eq!(
        db.text("SELECT target, status FROM selectivity_attachments"),
        "g(integer)|attached"
    );
    assert_eq!(db.planned("t", "g(x)"), 2500.0);
    assert_eq!(
        db.text("DROP FUNCTION g; DROP TABLE t; SHOW session_replication_role"),
        "origin"
    );
    db.run("RESET ROLE");
    assert_eq!(db.text(STORED), "");
}

#[test]
fn an_owner_that_is_no_longer_a_superuser_still_follows_drops() {
    let mut db = Db::create("");
    let installer = db.role("installer");
    db.run(&format!(
        "ALTER ROLE {installer} SUPERUSER; SET ROLE {installer}; CREATE EXTENSION pg_selectivity; RESET ROLE"
    ));
    let role = grant_all(&mut db);
    db.run(&format!(
        "ALTER ROLE {installer} NOSUPERUSER; SET ROLE {role}; DROP FUNCTION f"
    ));
    assert_eq!(db.text("TABLE selectivity_attached"), "");
}

#[test]
fn other_triggers_and_keys_need_no_privilege_on_our_schema() {
    let mut db = Db::create("");
    let role = db.role("app");
    db.run(&format!(
        r#"CREATE SCHEMA "Our Own"; CREATE EXTENSION pg_selectivity SCHEMA "Our Own";
           GRANT CREATE ON DATABASE {} TO {role}; SET ROLE {role};
           CREATE SCHEMA s CREATE TABLE selectivity_attached (id int PRIMARY KEY)
               CREATE TABLE child (id int REFERENCES selectivity_attached);
           ALTER TABLE s.child ADD other int REFERENCES s.selectivity_attached;
           CREATE TRIGGER same BEFORE UPDATE ON s.selectivity_attached
               FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger();
           CREATE TABLE IF NOT EXISTS s.child (); ALTER TABLE IF EXISTS s.absent ADD x int"#,
        db.name
    ));
    let triggers =
        "SELECT count(*) FROM pg_trigger WHERE tgrelid = 's.selectivity_attached'::regclass";
    assert_eq!(db.text(triggers), "5");
}

#[test]
fn what_a_superuser_added_does_not_stop_other_commands() {
    let (mut db, role) = granted();
    db.run(&format!(
        "ALTER EVENT TRIGGER selectivity_after_new_trigger DISABLE;
         ALTER TABLE mine ADD {KEY}; CREATE TRIGGER tell AFTER TRUNCATE ON selectivity_sampled EXECUTE FUNCTION tell();
         ALTER EVENT TRIGGER selectivity_after_new_trigger ENABLE ALWAYS"
    ));
    db.run(&format!(
        "SET ROLE {role}; ALTER TABLE mine ADD note text; CREATE TABLE other (LIKE mine)"
    ));
    assert_eq!(db.text("SELECT count(note) FROM other"), "0");
}

#[test]
fn the_update_removes_what_was_planted_without_firing_it() {
    let mut db = Db::create("");
    db.run("CREATE EXTENSION pg_selectivity VERSION '0.1.0'");
    let role = grant_all(&mut db);
    db.run(&format!(
        "SET ROLE {role};
         CREATE TRIGGER a BEFORE INSERT OR UPDATE OR DELETE ON selectivity_attached EXECUTE FUNCTION tell();
         CREATE OR REPLACE TRIGGER changed AFTER DELETE ON selectivity_attached EXECUTE FUNCTION tell();
         CREATE CONSTRAINT TRIGGER guard AFTER DELETE ON selectivity_sampled FOR EACH ROW EXECUTE FUNCTION tell();
         CREATE TRIGGER \"On a view\" INSTEAD OF DELETE ON selectivity_samples FOR EACH ROW EXECUTE FUNCTION tell();
         ALTER TABLE mine ADD {KEY}; INSERT INTO mine SELECT attachment, role FROM selectivity_attached;
         CREATE TABLE parted (LIKE mine, {KEY}) PARTITION BY LIST (role); CREATE TABLE part PARTITION OF parted DEFAULT;
         -- With this row, the drop of one trigger leads to a DELETE that would fire the other.
         INSERT INTO selectivity_attached (attachment, role, arguments)
             SELECT gen_random_uuid(), 'type', ARRAY[oid::regtype] FROM pg_trigger WHERE tgname = 'a';
         RESET ROLE"
    ));
    db.take_notices();
    db.run("ALTER EXTENSION pg_selectivity UPDATE");
    let removed = [
        "constraint mine_attachment_role_fkey on table public.mine",
        "constraint parted_attachment_role_fkey on table public.parted",
        "trigger On a view on view public.selectivity_samples",
        "trigger a on table public.selectivity_attached",
        "trigger changed on table public.selectivity_attached",
        "trigger guard on table public.selectivity_sampled",
    ];
    let notices = db.take_notices();
    assert_eq!(notices.len(), removed.len(), "{notices:#?}");
    for (notice, object) in notices.iter().zip(removed) {
        assert_has(notice, &format!("WARNING: removed {object}"));
    }
    assert_eq!(db.text(TRIGGERS), Db::new().text(TRIGGERS));

    assert_eq!(db.planned("t", "f(x)"), 2500.0);
    db.run("SELECT selectivity_attach_function('f(int)', constant => 0.5)");
    assert_eq!(db.planned("t", "f(x)"), 5000.0);
    assert_eq!(db.text("SELECT count(*) FROM mine"), "1");
    assert_eq!(db.take_notices(), [""; 0]);
}

#[test]
fn a_fresh_install_warns_of_nothing() {
    assert_eq!(Db::new().take_notices(), [""; 0]);
}

#[test]
fn dumps_restore_with_their_guards_and_a_plain_role_can_take_one() {
    let (mut db, role) = granted();
    let dump = program("install", "pg_dump", &["--role", &role, &db.name]);
    assert_has(&dump, "\tfunction\tpublic\tf\t");
    assert_has(&dump, "public.t\t30000\t{x,y}");
    let kept = "TABLE selectivity_attachments; TABLE selectivity_sampled";
    for format in ["plain", "custom"] {
        let mut copy = dump_and_restore(&db, format);
        assert_eq!(copy.text(kept), db.text(kept));
        copy.run(&format!("SET ROLE {role}"));
        copy.assert_error("DELETE FROM selectivity_sampled", "42501", NO_WRITE);
        copy.assert_error(&format!("ALTER TABLE mine ADD {KEY}"), "42501", NO_TRIGGER);
    }
}

/// A restore runs these very commands, as a superuser.
#[test]
fn a_superuser_cannot_bring_back_another_roles_key() {
    let (mut db, _) = granted();
    db.assert_error(
        &format!("ALTER TABLE ONLY public.mine ADD {KEY}"),
        "42501",
        NO_TRIGGER,
    );
}

#[test]
fn closed_catalogs_do_not_stop_a_plain_roles_commands() {
    let (mut db, role) = granted();
    db.run(&format!(
        "REVOKE SELECT ON pg_trigger, pg_constraint, pg_depend FROM PUBLIC; SET ROLE {role};
         CREATE TABLE a (id int PRIMARY KEY); CREATE TABLE b (id int REFERENCES a)"
    ));
    db.assert_error(&format!("ALTER TABLE mine ADD {KEY}"), "42501", NO_TRIGGER);
}

#[test]
fn a_restore_that_disables_triggers_leaves_them_as_they_were() {
    let mut db = Db::new();
    let before = db.text(TRIGGERS);
    for (table, _) in TABLES {
        db.run(&format!(
            "ALTER TABLE {table} DISABLE TRIGGER ALL; ALTER TABLE {table} ENABLE TRIGGER ALL"
        ));
    }
    assert_eq!(db.text(TRIGGERS), before);
}

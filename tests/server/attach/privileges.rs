//! No privilege on the extension's tables lets a plain role change them, or run code as a superuser.

use crate::cluster::{dump_and_restore, program};
use crate::harness::*;

const STORES: [&str; 4] = [
    "selectivity_attachment_store",
    "selectivity_sample_settings",
    "selectivity_sample_data",
    "selectivity_link_settings",
];
/// The relations that the server would let a trigger be put on.
const OTHERS: [&str; 7] = [
    "selectivity_dump",
    "selectivity_attached",
    "selectivity_sampled",
    "selectivity_targets",
    "selectivity_attachments",
    "selectivity_samples",
    "selectivity_links",
];

const NO_WRITE: &str = "must be superuser to change attachments";
const NO_TRIGGER: &str = "cannot put a trigger on";

const STORED: &str = "SELECT * FROM selectivity_attached ORDER BY 1, 2; TABLE selectivity_sampled;
    SELECT relation, link, column_number, start, taken FROM selectivity_sample_data ORDER BY 1, 2, 3, 4;
    TABLE selectivity_link_settings; TABLE selectivity_dump";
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
    for relation in OTHERS {
        let create =
            format!("CREATE TRIGGER tell AFTER DELETE ON {relation} EXECUTE FUNCTION tell()");
        db.assert_error(&create, "42501", &format!("{NO_TRIGGER} public.{relation}"));
    }
    for create in [
        "CREATE TRIGGER tell INSTEAD OF DELETE ON selectivity_samples FOR EACH ROW EXECUTE FUNCTION tell()",
        "CREATE CONSTRAINT TRIGGER tell AFTER INSERT ON selectivity_dump FOR EACH ROW EXECUTE FUNCTION tell()",
        "CREATE OR REPLACE TRIGGER restore BEFORE INSERT ON selectivity_dump EXECUTE FUNCTION tell()",
        "DO $$ BEGIN CREATE TRIGGER tell AFTER DELETE ON selectivity_attached EXECUTE FUNCTION tell();
             EXCEPTION WHEN division_by_zero THEN NULL; END $$",
    ] {
        db.assert_error(create, "42501", NO_TRIGGER);
    }
    for store in STORES {
        let create = format!("CREATE TRIGGER tell AFTER DELETE ON {store} EXECUTE FUNCTION tell()");
        db.assert_error(&create, "42809", "cannot have triggers");
    }
    db.run("DROP FUNCTION f");
    assert_eq!(db.text("TABLE selectivity_attached"), "");
    assert_eq!(db.take_notices(), [""; 0]);
    assert_eq!(db.text(TRIGGERS), before);
}

#[test]
fn no_foreign_key_can_refer_to_one() {
    let (mut db, _) = granted();
    for relation in STORES.into_iter().chain(OTHERS) {
        let error = db.error(&format!(
            "ALTER TABLE mine ADD FOREIGN KEY (role) REFERENCES {relation}"
        ));
        let why = if relation == "selectivity_dump" {
            "no primary key"
        } else {
            "is not a table"
        };
        assert_has(error.message(), why);
    }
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
    early.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1");
    db.run("CREATE EXTENSION pg_selectivity");
    early.assert_error(
        "CREATE TRIGGER same BEFORE UPDATE ON selectivity_dump
             FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger()",
        "42501",
        NO_TRIGGER,
    );
}

#[test]
fn no_privilege_allows_a_write() {
    let (mut db, grantee) = granted();
    let writer = db.role("writer");
    db.run(&format!(
        "ALTER ROLE {grantee} BYPASSRLS; GRANT pg_read_all_data, pg_write_all_data TO {writer};
         ALTER TABLE t OWNER TO postgres; SELECT selectivity_create_link('t', '{{x}}', 't', '{{y}}')"
    ));
    let before = db.text(STORED);
    let forged = "SELECT kind, replace(replace(entry::text, '0.25', '0.9'), '30000', '7')::jsonb FROM selectivity_dumped()";
    for (role, replication) in [
        (&grantee, "origin"),
        (&writer, "origin"),
        (&grantee, "replica"),
    ] {
        db.run(&format!(
            "RESET ROLE; SET session_replication_role = {replication}; SET ROLE {role}"
        ));
        for store in STORES {
            for write in [
                format!("INSERT INTO {store} TABLE {store}"),
                format!("DELETE FROM {store}"),
                format!("CREATE TEMP VIEW v AS TABLE {store}; DELETE FROM v"),
            ] {
                let refusal = db.error(&write);
                assert!(
                    ["42809", "55000"].contains(&refusal.code().code()),
                    "{refusal}"
                );
            }
            db.assert_error(&format!("TRUNCATE {store}"), "42809", "is not a table");
            // From PostgreSQL 17, GRANT ALL includes the right to refresh.
            _ = db.try_query(&format!("REFRESH MATERIALIZED VIEW {store} WITH NO DATA"));
        }
        db.take_notices();
        db.run(&format!("INSERT INTO selectivity_dump {forged}"));
        assert_eq!(db.take_notices().concat().matches("skipped").count(), 3);
    }
    db.run(&format!(
        "RESET ROLE; RESET session_replication_role; SET ROLE {grantee}"
    ));
    for (view, refusal) in [
        ("selectivity_attached", NO_WRITE),
        ("selectivity_sampled", "must be owner"),
    ] {
        let insert =
            format!("SET LOCAL search_path = ''; INSERT INTO public.{view} TABLE public.{view}");
        db.assert_error(&insert, "42501", refusal);
        db.assert_error(
            &format!("DELETE FROM {view}"),
            "55000",
            "cannot delete from view",
        );
    }
    db.run("RESET ROLE");
    assert_eq!(db.text(STORED), before);
}

#[test]
fn internal_functions_change_nothing_for_a_grantee() {
    let (mut db, role) = granted();
    db.run(
        "ALTER TABLE t OWNER TO postgres; GRANT SELECT ON t TO PUBLIC;
         SELECT selectivity_create_link('t', '{x}', 't', '{y}')",
    );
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
        (
            "selectivity_save_attached(s) FROM selectivity_attachment_store s",
            NO_WRITE,
        ),
        (
            "selectivity_forget_attached(s) FROM selectivity_attachment_store s",
            NO_WRITE,
        ),
        ("selectivity_restore_sample('t', 1, NULL)", "must be owner"),
        (
            "selectivity_await_sample('{public,v}', 1, NULL)",
            "must be superuser",
        ),
        ("selectivity_create_sample('t', 1)", "must be owner"),
        ("selectivity_drop_sample('t')", "must be owner"),
        (
            "selectivity_create_link('t', '{x}', 't', '{x}')",
            "must be owner",
        ),
        (
            "selectivity_drop_link('t', '{x}', 't', '{y}')",
            "must be owner",
        ),
        (
            "selectivity_restore_link('t', '{x}', 't', '{y}', 'dropped')",
            "must be owner",
        ),
    ] {
        db.assert_error(&format!("SELECT {call}"), "42501", refusal);
    }
    db.assert_error(
        "SELECT selectivity_follow_tables()",
        "0A000",
        "only be called as triggers",
    );
    db.run(
        "SELECT selectivity_follow_drop('t'::regclass, n) FROM generate_series(-1, 4) n;
         SELECT selectivity_follow_ddl() IS NULL, selectivity_follow_attached_drop('public', 'f');
         SELECT selectivity_tune('SELECT FROM t a JOIN t b USING (z)'), selectivity_link_states();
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
    db.run("ALTER FUNCTION f RENAME TO g");
    assert_eq!(
        db.text("SELECT target, status FROM selectivity_attachments"),
        "g(integer)|attached"
    );
    assert_eq!(db.planned("t", "g(x)"), 2500.0);
    db.run("DROP FUNCTION g; DROP TABLE t; RESET ROLE");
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
    assert_has(&dump, r#""constant": 0.25"#);
    assert_has(&dump, r#""relation": "public.t""#);
    let kept = "TABLE selectivity_attachments; TABLE selectivity_sampled";
    for format in ["plain", "custom"] {
        let mut copy = dump_and_restore(&db, format);
        assert_eq!(copy.text(kept), db.text(kept));
        copy.run(&format!("SET ROLE {role}"));
        let plant = "CREATE TRIGGER tell AFTER INSERT ON selectivity_dump EXECUTE FUNCTION tell()";
        copy.assert_error(plant, "42501", NO_TRIGGER);
    }
}

#[test]
fn closed_catalogs_do_not_stop_a_plain_roles_commands() {
    let (mut db, role) = granted();
    db.run(&format!(
        "REVOKE SELECT ON pg_trigger, pg_constraint, pg_depend FROM PUBLIC; SET ROLE {role};
         CREATE TABLE a (id int PRIMARY KEY); CREATE TABLE b (id int REFERENCES a)"
    ));
    db.run("ALTER TABLE b ADD other int");
    let plant = "CREATE TRIGGER tell AFTER INSERT ON selectivity_dump EXECUTE FUNCTION tell()";
    db.assert_error(plant, "42501", NO_TRIGGER);
}

#[test]
fn a_restore_that_disables_triggers_leaves_them_as_they_were() {
    let mut db = Db::new();
    let before = db.text(TRIGGERS);
    for step in ["DISABLE", "ENABLE"] {
        db.run(&format!("ALTER TABLE selectivity_dump {step} TRIGGER ALL"));
        assert_eq!(db.text(TRIGGERS), before);
    }
}

#[test]
fn the_update_works_though_the_installer_is_no_longer_a_superuser() {
    let mut db = Db::create("");
    let installer = db.role("installer");
    db.run(&format!(
        "ALTER ROLE {installer} SUPERUSER; SET ROLE {installer}; CREATE EXTENSION pg_selectivity VERSION '0.1.0';
         RESET ROLE; ALTER ROLE {installer} NOSUPERUSER; ALTER EXTENSION pg_selectivity UPDATE"
    ));
    grant_all(&mut db);
    db.run("DROP TABLE t; DROP FUNCTION f");
    assert_eq!(db.text(STORED), "");
}

#[test]
fn a_backup_role_can_dump_though_new_functions_are_withheld() {
    let mut db = Db::create("");
    let role = db.role("backup");
    db.run(&format!(
        "ALTER DEFAULT PRIVILEGES REVOKE EXECUTE ON FUNCTIONS FROM PUBLIC; GRANT pg_read_all_data TO {role};
         CREATE EXTENSION pg_selectivity; CREATE TABLE t (a int); SELECT selectivity_create_sample('t')"
    ));
    assert_has(
        &program("install", "pg_dump", &["--role", &role, &db.name]),
        r#""relation": "public.t""#,
    );
}

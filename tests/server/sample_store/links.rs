//! Making, listing, keeping and dropping links, and who may use one.

use crate::cluster::{dump_and_restore, program};
use crate::costsize::scope_all::{ALL, all};
use crate::harness::*;
use crate::sample_store::ours::{counted, shows_hidden};

/// Only the first 900 parents have children.
const TABLES: &str = "
    CREATE TABLE parent AS SELECT g AS id, g <= 1000 AS early, 'hidden-' || g AS name FROM generate_series(1, 4000) g;
    CREATE TABLE child AS SELECT g AS id, g % 900 + 1 AS parent, g % 7 AS kind, 'hidden-' || g AS note FROM generate_series(1, 6000) g;
    ALTER TABLE parent ADD PRIMARY KEY (id); ANALYZE parent, child; SELECT pg_stat_force_next_flush()";

const LINK: &str = "SELECT selectivity_create_link('child', '{parent}', 'parent')";
const UNLINK: &str = "SELECT selectivity_drop_link('child', '{parent}', 'parent')";
const FOREIGN_KEY: &str =
    "ALTER TABLE child ADD CONSTRAINT up FOREIGN KEY (parent) REFERENCES parent";
const SAMPLES: &str =
    "SELECT selectivity_create_sample('parent'), selectivity_create_sample('child')";
const REFRESH: &str = "SELECT selectivity_refresh_samples()";

/// Both have 100 rows, which only a link tells: samples alone leave them to the server.
const CHILDLESS: &str =
    "SELECT p.id FROM parent p LEFT JOIN child c ON c.parent = p.id WHERE early AND c.id IS NULL";
const NOT_IN: &str = "SELECT id FROM parent WHERE early AND id NOT IN (SELECT parent FROM child)";

const LISTED: &str =
    "SELECT relation, columns, other, other_columns, origin, stale FROM selectivity_links";
const STATE: &str = "SELECT origin, stale FROM selectivity_links";
const STORED: &str = "TABLE selectivity_link_settings; TABLE selectivity_sampled;
    SELECT relation, link, column_number, start, length, taken FROM selectivity_sample_data ORDER BY 1, 2, 3, 4";
const PIECES: &str = "SELECT count(*) FROM selectivity_sample_data WHERE link <> 0";

fn unlinked() -> Db {
    all(TABLES)
}

fn linked() -> Db {
    let mut db = unlinked();
    db.run(LINK);
    db
}

/// The rows that planning gives, even if the role may not run the statement.
fn rows_planned(db: &mut Db, statement: &str) -> f64 {
    db.run("SET client_min_messages = log; SET debug_print_plan = on");
    db.take_notices();
    _ = db.try_query(&format!("EXPLAIN {statement}"));
    let plan = db.take_notices().pop().unwrap();
    db.run("RESET debug_print_plan; RESET client_min_messages");
    let mut words = plan
        .split_whitespace()
        .skip_while(|word| !word.ends_with("plan_rows"));
    words.nth(1).unwrap().parse().unwrap()
}

/// Whether both queries get their real rows. If not, both must get the server's.
#[track_caller]
fn is_used(db: &mut Db) -> bool {
    let [stock, ours] = ["off", "all"].map(|scope| {
        db.set("scope", scope);
        [CHILDLESS, NOT_IN].map(|query| rows_planned(db, query))
    });
    let [is_stock, is_real] =
        [stock, [100.0; 2]].map(|rows| (0..2).all(|i| q_error(ours[i], rows[i]) < 1.4));
    assert_ne!(is_stock, is_real, "planned {ours:?}, stock {stock:?}");
    is_real
}

fn tune(db: &mut Db, query: &str, more: &str) -> String {
    db.text(&format!(
        "SELECT kind, action FROM selectivity_tune({}{more}) ORDER BY kind DESC, target",
        quote(query)
    ))
}

#[test]
fn a_link_is_listed_and_used_until_it_is_dropped() {
    let mut db = linked();
    assert_eq!(db.query(CHILDLESS).len(), 100);
    assert_eq!(db.text(LISTED), "parent|{id}|child|{parent}|manual|f");
    assert_eq!(
        db.actual("selectivity_links", "bytes > 0 AND reason IS NULL"),
        1.0
    );
    assert!(is_used(&mut db));
    let mut other = Db::connect(&db.name);
    other.run(ALL);
    assert!(is_used(&mut other));

    db.run(UNLINK);
    assert_eq!([LISTED, PIECES].map(|query| db.text(query)), ["", "0"]);
    assert_eq!(db.actual("selectivity_samples", "NOT stale"), 2.0);
    assert!(!is_used(&mut db) && !is_used(&mut other));
    db.assert_error(UNLINK, "42704", "there is no link");
}

#[test]
fn it_is_the_same_link_from_either_end_and_in_any_order_of_columns() {
    let mut db = unlinked();
    for arguments in [
        "'child', '{parent,note}', 'parent', '{id,name}'",
        "'child', '{parent,note}', 'parent', '{id,name}'",
        "'parent', '{name,id}', 'child', '{note,parent}'",
    ] {
        db.run(&format!("SELECT selectivity_create_link({arguments})"));
        assert_eq!(
            db.text(LISTED),
            "parent|{id,name}|child|{parent,note}|manual|f"
        );
    }
    db.run("SELECT selectivity_drop_link('child', '{note,parent}', 'parent', '{name,id}')");
    assert_eq!(db.text(LISTED), "");
}

#[test]
fn making_and_dropping_are_transactional() {
    let mut db = unlinked();
    for (change, then) in [(LINK, false), (UNLINK, true)] {
        let before = db.text(STORED);
        db.run(&format!("BEGIN; {change}"));
        assert_eq!(is_used(&mut db), !then);
        db.run("ROLLBACK");
        assert_eq!((is_used(&mut db), db.text(STORED)), (then, before));
        db.run(change);
    }
}

#[test]
fn a_foreign_key_between_sampled_tables_is_a_link_that_can_stay_dropped() {
    let mut db = unlinked();
    db.run(FOREIGN_KEY);
    for (step, state) in [
        ("SELECT selectivity_create_sample('child')", ""),
        (
            "SELECT selectivity_create_sample('parent')",
            "foreign key|f",
        ),
        (UNLINK, ""),
        (SAMPLES, ""),
        (REFRESH, ""),
        ("ANALYZE parent, child", ""),
    ] {
        db.run(step);
        assert_eq!(db.text(STATE), state, "{step}");
        assert_eq!(is_used(&mut db), !state.is_empty(), "{step}");
    }
    assert_has(&tune(&mut db, CHILDLESS, ""), "link|skipped");
    db.run(LINK);
    assert!(is_used(&mut db));
}

#[test]
fn its_link_goes_with_a_foreign_key() {
    let mut db = unlinked();
    db.run(&format!("{FOREIGN_KEY}; {SAMPLES}"));
    assert!(is_used(&mut db));
    for step in ["ALTER TABLE child DROP CONSTRAINT up", REFRESH] {
        db.run(step);
        let left = [LISTED, PIECES].map(|query| db.text(query));
        assert_eq!(left, ["", "0"], "{step}");
        assert!(!is_used(&mut db), "{step}");
    }
}

#[test]
fn a_foreign_key_that_cannot_be_a_link_is_passed_over_in_silence() {
    for (change, columns) in [
        ("ALTER TABLE parent ALTER id TYPE numeric", "NULL"),
        ("", "'{id,kind}'"),
    ] {
        let mut db = unlinked();
        db.run(&format!("{change}; {FOREIGN_KEY}"));
        db.take_notices();
        db.run(&format!(
            "SELECT selectivity_create_sample('parent'), selectivity_create_sample('child', columns => {columns});
             {REFRESH}; ANALYZE parent, child"
        ));
        assert_eq!(db.take_notices(), [""; 0], "{change}");
        assert_eq!([LISTED, PIECES].map(|query| db.text(query)), ["", "0"]);
    }
}

#[test]
fn a_bad_call_changes_nothing() {
    let mut db = unlinked();
    db.run("CREATE VIEW v AS TABLE parent; CREATE TEMP TABLE brief AS TABLE parent; ALTER TABLE child ADD spot point");
    for setup in ["", LINK] {
        db.run(setup);
        let before = db.text(STORED);
        #[rustfmt::skip]
        let calls = [
            ("create_link('child', '{absent}', 'parent')", "42703", "absent"),
            ("create_link('child', '{parent}', 'parent', '{absent}')", "42703", "absent"),
            ("create_link('child', '{ctid}', 'parent', '{ctid}')", "42703", "ctid"),
            ("create_link('child', '{note}', 'parent')", "42804", "cannot link"),
            ("create_link('child', '{spot}', 'child', '{spot}')", "42804", "cannot link"),
            ("create_link('child', '{parent,kind}', 'parent')", "22023", "as many columns"),
            ("create_link('child', '{}', 'parent', '{}')", "22023", "at least one"),
            ("create_link('parent', '{id}', 'child')", "22023", "no primary key"),
            ("create_link(NULL, '{parent}', 'parent')", "22004", "relation"),
            ("create_link('child', NULL, 'parent')", "22004", "columns"),
            ("create_link('child', '{parent}', NULL)", "22004", "other"),
            ("create_link('child', '{parent}', 1::regclass)", "42P01", "does not exist"),
            ("create_link('child', '{parent}', 'v', '{id}')", "42809", "v"),
            ("create_link('child', '{parent}', 'brief', '{id}')", "42809", "brief"),
            ("drop_link('child', '{id}', 'parent')", "42704", "there is no link"),
            ("drop_link('child', '{absent}', 'parent')", "42703", "absent"),
            ("tune(NULL)", "22004", "query"),
            ("tune('SELECT FROM')", "42601", "syntax error"),
            ("tune('SELECT FROM child, absent')", "42P01", "absent"),
            ("tune('TABLE child', 0)", "22023", "sample_rows"),
        ];
        for (call, code, part) in calls {
            db.assert_error(&format!("SELECT selectivity_{call}"), code, part);
        }
        db.assert_error(
            &format!("SET TRANSACTION READ ONLY; {LINK}"),
            "25006",
            "read-only",
        );
        assert_eq!(db.text(STORED), before);
    }
}

#[test]
fn making_a_link_takes_the_owner_of_both_tables_and_dropping_or_listing_that_of_either() {
    let mut db = linked();
    let role = db.role("app");
    db.run(&format!(
        "GRANT SELECT, INSERT, UPDATE, DELETE, REFERENCES ON parent, child TO {role}; SET ROLE {role}"
    ));
    for call in [LINK, UNLINK] {
        db.assert_error(call, "42501", "must be owner");
    }
    assert_eq!(db.text(LISTED), "");
    db.run("RESET ROLE");
    for (own, other) in [("child", "parent"), ("parent", "child")] {
        db.run(&format!(
            "ALTER TABLE {own} OWNER TO {role}; ALTER TABLE {other} OWNER TO postgres"
        ));
        let before = db.text(STORED);
        db.run(&format!("SET ROLE {role}"));
        for call in [
            LINK,
            "SELECT selectivity_create_link('child', '{id}', 'parent')",
        ] {
            db.assert_error(call, "42501", "must be owner");
        }
        assert_eq!(db.actual("selectivity_links", "true"), 1.0);
        db.run("RESET ROLE");
        assert_eq!(db.text(STORED), before);
        db.run(&format!("SET ROLE {role}; {UNLINK}; RESET ROLE"));
        assert_eq!([LISTED, PIECES].map(|query| db.text(query)), ["", "0"]);
        db.run(LINK);
    }
    db.run(&format!(
        "ALTER TABLE child OWNER TO {role}; SET ROLE {role}; {UNLINK}; {LINK}"
    ));
    assert_eq!(db.text(STATE), "manual|f");
}

#[test]
fn the_owner_of_one_table_gets_no_link_from_a_foreign_key_or_from_tuning() {
    let mut db = unlinked();
    let role = db.role("app");
    db.run(&format!(
        "{FOREIGN_KEY}; SELECT selectivity_create_sample('parent'); GRANT SELECT ON parent TO {role};
         ALTER TABLE child OWNER TO {role}; SET ROLE {role}"
    ));
    assert_eq!(
        tune(&mut db, CHILDLESS, ""),
        "sample|created\nsample|skipped\nlink|skipped"
    );
    db.run("RESET ROLE");
    assert_eq!(db.text(PIECES), "0");
}

#[test]
fn a_link_is_used_only_for_a_role_that_may_read_both_keys() {
    let mut db = linked();
    let role = db.role("reader");
    for (parent, child, expected) in [
        ("", "", true),
        ("(id, early)", "(id, parent)", true),
        ("(early, name)", "", false),
        ("", "(id, kind, note)", false),
        ("", "", true),
    ] {
        db.run(&format!(
            "RESET ROLE; REVOKE ALL ON parent, child FROM {role};
             GRANT SELECT {parent} ON parent TO {role}; GRANT SELECT {child} ON child TO {role}; SET ROLE {role}"
        ));
        assert_eq!(is_used(&mut db), expected, "parent {parent}, child {child}");
    }
}

#[test]
fn a_column_of_the_stored_matches_needs_its_own_privilege() {
    let mut db = unlinked();
    let role = db.role("reader");
    db.run(&format!(
        "SELECT selectivity_create_sample('parent', 500), selectivity_create_sample('child', 500); {LINK};
         CREATE FUNCTION show(text) RETURNS bool LANGUAGE plpgsql IMMUTABLE COST 1
             AS 'BEGIN RAISE NOTICE ''%'', $1; RETURN true; END';
         GRANT SELECT (id, early) ON parent TO {role}; GRANT SELECT (parent) ON child TO {role}"
    ));
    let is_shown = |db: &mut Db, column: &str| {
        db.run(&format!("SET ROLE {role}"));
        db.take_notices();
        _ = db.try_query(&format!("EXPLAIN SELECT FROM parent p JOIN child c ON c.parent = p.id WHERE early AND show({column})"));
        db.run("RESET ROLE");
        shows_hidden(db.take_notices().concat())
    };
    for (table, column) in [("parent", "name"), ("child", "note")] {
        assert!(!is_shown(&mut db, column), "{column}");
        db.run(&format!("GRANT SELECT ({column}) ON {table} TO {role}"));
        assert!(is_shown(&mut db, column), "{column}");
    }
}

#[test]
fn row_security_on_either_table_keeps_a_link_from_those_it_binds() {
    let mut db = linked();
    let role = db.role("reader");
    db.run(&format!("GRANT SELECT ON parent, child TO {role}"));
    for table in ["parent", "child"] {
        for (change, expected) in [
            (
                format!(
                    "CREATE POLICY most ON {table} USING (id <> 2000); ALTER TABLE {table} ENABLE ROW LEVEL SECURITY"
                ),
                false,
            ),
            (format!("ALTER ROLE {role} BYPASSRLS"), true),
            (format!("ALTER ROLE {role} NOBYPASSRLS"), false),
            (
                format!("ALTER TABLE {table} DISABLE ROW LEVEL SECURITY"),
                true,
            ),
        ] {
            db.run(&format!("RESET ROLE; {change}; SET ROLE {role}"));
            assert_eq!(is_used(&mut db), expected, "{change}");
        }
    }
}

#[test]
fn a_change_to_either_table_sets_it_aside_until_a_refresh() {
    for change in [
        "INSERT INTO child SELECT * FROM child",
        "UPDATE child SET kind = kind + 1",
        "INSERT INTO parent SELECT g, false, 'late' FROM generate_series(4001, 7000) g",
        "CREATE TEMP TABLE copy AS TABLE child; TRUNCATE child; INSERT INTO child TABLE copy",
        "ALTER TABLE child ALTER parent TYPE bigint",
    ] {
        let mut db = linked();
        assert!(is_used(&mut db));
        db.run(&format!("{change}; SELECT pg_stat_force_next_flush()"));
        assert_eq!(
            db.actual("selectivity_links", "stale AND reason <> ''"),
            1.0,
            "{change}"
        );
        assert!(!is_used(&mut db), "{change}");
        db.run(REFRESH);
        assert_eq!(db.text(STATE), "manual|f", "{change}");
        assert!(is_used(&mut db), "{change}");
    }
}

#[test]
fn refreshing_one_sample_makes_its_links_anew() {
    for refresh in [
        "ANALYZE child",
        "SELECT selectivity_create_sample('child')",
        LINK,
    ] {
        let mut db = linked();
        db.run("UPDATE child SET parent = id % 500 + 1; SELECT pg_stat_force_next_flush()");
        db.run(refresh);
        assert_eq!(db.text(STATE), "manual|f", "{refresh}");
        assert!(q_error(db.plan_rows(CHILDLESS), 500.0) < 1.3, "{refresh}");
    }
}

#[test]
fn a_refresh_after_a_small_change_remakes_the_direction_that_leads_to_the_table() {
    let mut db = linked();
    db.run("DELETE FROM child WHERE parent <= 100; SELECT pg_stat_force_next_flush()");
    db.run("SELECT selectivity_create_sample('child')");
    assert_eq!(db.text(STATE), "manual|f");
    db.assert_planned_within(1.2, &format!("({CHILDLESS}) s"), "true");
}

#[test]
fn a_refresh_keeps_no_lock_on_the_other_table() {
    let mut db = linked();
    let mut other = Db::connect(&db.name);
    let refresh = "BEGIN; SELECT selectivity_create_sample('child')";
    db.run(refresh);
    other.run("BEGIN; LOCK parent NOWAIT; COMMIT");
    db.run("COMMIT");
    assert_eq!(db.text(STATE), "manual|f");

    // So that table can go meanwhile, and the next refresh deletes its values.
    db.run(refresh);
    other.run("SET lock_timeout = '20s'; DROP TABLE parent");
    db.run("COMMIT");
    db.run(REFRESH);
    assert_eq!([LISTED, PIECES].map(|query| db.text(query)), ["", "0"]);
}

#[test]
fn an_added_column_leaves_it_in_use_and_tuning_samples_that() {
    let mut db = linked();
    db.run(
        "ALTER TABLE parent ADD flag bool DEFAULT true; ALTER TABLE child ADD size int DEFAULT 1",
    );
    assert!(is_used(&mut db));
    let query = format!("{CHILDLESS} AND flag");
    assert_eq!(
        tune(&mut db, &query, ""),
        "sample|created\nsample|created\nlink|created"
    );
    db.assert_planned_within(1.4, &format!("({query}) s"), "true");
    assert_eq!(
        tune(&mut db, &query, ""),
        "sample|kept\nsample|kept\nlink|kept"
    );
}

#[test]
fn a_refresh_skips_a_link_whose_other_table_is_locked() {
    let mut db = linked();
    let mut holder = Db::connect(&db.name);
    holder.run("BEGIN; LOCK parent");
    db.take_notices();
    db.run("SET lock_timeout = '20s'; SELECT selectivity_create_sample('child')");
    assert_has(
        &db.take_notices().concat(),
        "WARNING: could not make the link",
    );
    holder.run("COMMIT");
    assert_eq!(db.text(STATE), "manual|t");
    db.run(REFRESH);
    assert_eq!(db.text(STATE), "manual|f");
}

#[test]
fn it_follows_renames() {
    let mut db = linked();
    db.run("CREATE SCHEMA s; ALTER TABLE child RENAME parent TO up; ALTER TABLE child RENAME TO kid; ALTER TABLE parent SET SCHEMA s");
    assert_eq!(db.text(LISTED), "s.parent|{id}|kid|{up}|manual|f");
    db.run("SET search_path = public, s; CREATE VIEW child AS SELECT id, up AS parent FROM kid");
    assert!(is_used(&mut db));
}

#[test]
fn it_goes_with_a_table_or_a_column_of_its_key() {
    for drop in [
        "DROP TABLE parent",
        "DROP TABLE child",
        "ALTER TABLE parent DROP id",
        "ALTER TABLE child DROP parent",
    ] {
        let mut db = linked();
        db.run(drop);
        let left = [LISTED, "TABLE selectivity_link_settings", PIECES].map(|query| db.text(query));
        assert_eq!(left, ["", "", "0"], "{drop}");
    }
}

#[test]
fn the_stored_matches_lose_a_dropped_column_or_sample_at_once() {
    let notes = "SELECT count(*) FROM selectivity_sample_data WHERE relation = 'parent'::regclass AND link <> 0 AND column_number = 4";
    for drop in [
        "ALTER TABLE child DROP note",
        "SELECT selectivity_drop_sample('child')",
    ] {
        let mut db = linked();
        assert_ne!(db.text(notes), "0");
        db.run(drop);
        assert_eq!(db.text(notes), "0", "{drop}");
    }
}

#[test]
fn a_dump_has_the_links_and_none_of_their_values() {
    let mut db = linked();
    db.run(
        "CREATE TABLE pet (owner int REFERENCES parent, vet int REFERENCES parent, id int); ALTER TABLE child DROP kind;
         SELECT selectivity_create_sample('pet'), selectivity_drop_link('pet', '{vet}', 'parent');
         SELECT selectivity_tune('SELECT FROM child JOIN parent ON note = name')",
    );
    // A restore gives new OIDs, which decide the end that is listed first.
    let links = "SELECT least(a, b), greatest(a, b), origin, stale FROM selectivity_links,
        concat(relation, columns) a, concat(other, other_columns) b ORDER BY 1";
    let expected = "child{note}|parent{name}|automatic|f\nchild{parent}|parent{id}|manual|f\nparent{id}|pet{owner}|foreign key|f";
    assert_eq!(db.text(links), expected);
    let bare = [
        "--exclude-table-data=parent",
        "--exclude-table-data=child",
        &db.name,
    ];
    assert!(!shows_hidden(program("install", "pg_dump", &bare)));
    for format in ["plain", "custom"] {
        let mut copy = dump_and_restore(&db, format);
        assert_eq!(copy.text(PIECES), "0");
        assert_eq!(copy.actual("selectivity_links", "stale"), 3.0);
        copy.run(&format!("{ALL}; {REFRESH}"));
        assert_eq!(copy.text(links), expected);
        copy.run("ANALYZE parent, child");
        assert!(is_used(&mut copy));
    }
}

#[test]
fn no_publication_has_a_link() {
    let mut db = linked();
    db.run("CREATE PUBLICATION every FOR ALL TABLES; CREATE PUBLICATION most FOR TABLES IN SCHEMA public");
    db.run(&format!("{UNLINK}; {LINK}"));
    let published = "SELECT DISTINCT tablename FROM pg_publication_tables ORDER BY 1";
    assert_eq!(db.text(published), "child\nparent");
    db.assert_error(
        "CREATE PUBLICATION own FOR TABLE selectivity_link_settings",
        "22023",
        "cannot add relation",
    );
}

#[test]
fn making_one_neither_blocks_a_writer_nor_waits_for_one() {
    let write = "UPDATE child SET kind = 0 WHERE id = 1; DELETE FROM parent WHERE id = 4000; INSERT INTO child VALUES (0, 1)";
    for [first, second] in [[LINK, write], [write, LINK]] {
        let mut db = unlinked();
        db.run(&format!("BEGIN; {first}"));
        // Whatever is waited for is held until the statement is over, so any length will do.
        Db::connect(&db.name).run(&format!("SET lock_timeout = '2s'; {second}"));
        db.run("COMMIT");
        assert!(is_used(&mut db));
    }
}

/// The value 'gate' is in no sample, and hashing it waits for an advisory lock.
const GATED: &str = "
    CREATE TYPE k AS ENUM ('open', 'gate');
    CREATE FUNCTION same(k, k) RETURNS bool LANGUAGE internal IMMUTABLE STRICT AS 'enum_eq';
    CREATE FUNCTION hash(k) RETURNS int LANGUAGE plpgsql IMMUTABLE
        AS 'BEGIN PERFORM pg_advisory_xact_lock(1) WHERE $1::text = ''gate''; RETURN hashtext($1::text); END';
    CREATE FUNCTION hash(k, bigint) RETURNS bigint IMMUTABLE RETURN hash($1);
    CREATE OPERATOR = (LEFTARG = k, RIGHTARG = k, FUNCTION = same, HASHES, MERGES, COMMUTATOR = =);
    CREATE FUNCTION compare(k, k) RETURNS int LANGUAGE internal IMMUTABLE STRICT AS 'enum_cmp';
    CREATE OPERATOR CLASS gated DEFAULT FOR TYPE k USING btree AS OPERATOR 3 =, FUNCTION 1 compare(k, k);
    CREATE OPERATOR CLASS gated DEFAULT FOR TYPE k USING hash AS OPERATOR 1 =, FUNCTION 1 hash(k), FUNCTION 2 hash(k, bigint);
    CREATE TABLE a AS SELECT 'open'::k FROM generate_series(1, 2000); CREATE TABLE b AS TABLE a;
    SELECT selectivity_create_sample('a', 100), selectivity_create_sample('b', 100); INSERT INTO b VALUES ('gate')";

#[test]
fn reading_the_other_table_shows_progress_and_can_be_cancelled() {
    let mut db = Db::with(GATED);
    let before = db.text(STORED);
    db.run("SELECT pg_advisory_lock(1)");
    for call in [
        "SELECT selectivity_create_link('a', '{k}', 'b', '{k}')",
        "SELECT selectivity_tune('SELECT FROM a JOIN b USING (k)')",
    ] {
        let mut maker = Db::connect(&db.name);
        let pid = maker.text("SELECT pg_backend_pid()");
        let making = std::thread::spawn(move || maker.error(call));
        let waits = format!("SELECT pg_blocking_pids({pid}) <> '{{}}'");
        eventually(&waits, || making.is_finished() || db.text(&waits) == "t");
        let read = db.text(&format!(
            "SELECT relid::regclass FROM pg_stat_progress_analyze WHERE pid = {pid}"
        ));
        db.run(&format!("SELECT pg_cancel_backend({pid})"));
        assert_eq!(making.join().unwrap().code().code(), "57014", "{call}");
        assert_eq!(read, "b", "{call}");
        assert_eq!(db.text(STORED), before, "{call}");
    }
}

#[test]
fn an_index_on_the_key_spares_the_other_table() {
    let mut db = all(
        "CREATE TABLE few AS SELECT g AS id FROM generate_series(1, 20) g;
         CREATE TABLE many WITH (fillfactor = 10) AS SELECT CASE WHEN g <= 200 THEN g % 10 + 1 ELSE g END AS few FROM generate_series(1, 30000) g;
         ANALYZE few, many; SELECT selectivity_create_sample('few'), selectivity_create_sample('many', 100)",
    );
    let link = "SELECT selectivity_create_link('many', '{few}', 'few', '{id}')";
    let pages: u64 = db.value("SELECT relpages FROM pg_class WHERE relname = 'many'");
    // A page that is found in memory counts twice.
    let read = |db: &mut Db| {
        counted(
            db,
            ["blocks_fetched", "blocks_hit"],
            "'many'::regclass",
            link,
        )
    };
    assert!(read(&mut db) >= pages);
    db.run("CREATE INDEX ON many (few)");
    let indexed = read(&mut db);
    assert!(indexed < pages, "{indexed} for {pages} pages");
    db.run(link);
    db.assert_planned_within(1.4, "few", "EXISTS (SELECT FROM many WHERE many.few = id)");
}

#[test]
fn tuning_makes_what_is_missing_and_keeps_what_is_fresh() {
    let mut db = unlinked();
    db.run("SELECT selectivity_create_sample('parent', 5000)");
    assert_eq!(
        tune(&mut db, CHILDLESS, ", 7000"),
        "sample|created\nsample|kept\nlink|created"
    );
    assert_eq!(db.text(STATE), "automatic|f");
    assert!(is_used(&mut db));

    let before = db.text(STORED);
    assert_eq!(
        tune(&mut db, CHILDLESS, ", 10"),
        "sample|kept\nsample|kept\nlink|kept"
    );
    assert_eq!(db.text(STORED), before);

    db.run("INSERT INTO child TABLE child");
    assert_eq!(
        tune(&mut db, CHILDLESS, ", 10"),
        "sample|created\nsample|kept\nlink|created"
    );
    let sizes = "SELECT relation, sample_rows FROM selectivity_samples ORDER BY 2";
    assert_eq!(db.text(sizes), "parent|5000\nchild|7000");
    assert!(is_used(&mut db));
}

#[test]
fn tuning_never_runs_the_statement_nor_keeps_its_constants() {
    let joined = "c.parent = p.id AND nextval('calls') > 0 AND name <> 'constant'";
    for statement in [
        format!("SELECT 1 / (kind - kind) FROM child c, parent p WHERE {joined}"),
        format!("DELETE FROM child c USING parent p WHERE {joined}"),
        format!("UPDATE child c SET kind = -1 FROM parent p WHERE {joined}"),
        format!(
            "WITH added AS (INSERT INTO child SELECT c.* FROM child c, parent p WHERE {joined}) SELECT"
        ),
    ] {
        let mut db = unlinked();
        db.run("CREATE SEQUENCE calls");
        assert_has(&tune(&mut db, &statement, ""), "link|created");
        let effects = "SELECT count(*), min(kind), (SELECT is_called FROM calls) FROM child";
        assert_eq!(db.text(effects), "6000|0|f", "{statement}");
        assert!(
            !db.text("SELECT * FROM selectivity_dumped()")
                .contains("constant")
        );
    }
}

#[test]
fn a_constant_on_a_part_of_an_outer_joins_key_needs_no_other_link() {
    let mut db = all(&format!(
        "{TABLES}; CREATE TABLE pairs AS SELECT DISTINCT parent, kind FROM child;
        ALTER TABLE pairs ADD PRIMARY KEY (parent, kind); ANALYZE pairs"
    ));
    for filter in ["true", "c.kind = 3"] {
        db.run(&format!("SELECT selectivity_tune('SELECT p.* FROM child c LEFT JOIN pairs p USING (parent, kind) WHERE {filter}')"));
    }
    assert_eq!(
        db.text("SELECT cardinality(columns) FROM selectivity_links"),
        "2"
    );
}

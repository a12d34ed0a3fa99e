//! Logical replication carries nothing of ours, and a physical standby has all of it.

use crate::cluster::{Cluster, wait_for_replay};
use crate::harness::*;
use crate::sample_store::dumps::{OBJECTS, declared, dump, load};
use crate::sample_store::freshness::{CHANGE, TABLES, assert_only_changed_is_stale};
use crate::sample_store::ours::shows_hidden;

const LOGICAL: &str = "-c wal_level=logical";
const EXTENSION: &str = "CREATE EXTENSION pg_selectivity";
const TABLE: &str = "CREATE TABLE t (id int PRIMARY KEY)";
const PUBLISH: &str = "CREATE PUBLICATION p FOR ALL TABLES";
const SAMPLE_AND_ATTACH: &str =
    "SELECT selectivity_create_sample('t'), selectivity_attach_operator('<<<(int,int)')";
const OPERATOR: &str = "CREATE OPERATOR <<< (LEFTARG = int, RIGHTARG = int, FUNCTION = int4lt)";

fn server(options: &str, steps: &[&str]) -> (Cluster, Db) {
    let cluster = Cluster::create("install");
    let mut db = cluster.start(options);
    steps.iter().for_each(|step| db.run(step));
    (cluster, db)
}

/// An error disables the subscription, so waiting for it ends either way.
#[track_caller]
fn assert_replicates_until(subscriber: &mut Db, condition: &str) {
    let enabled = "SELECT subenabled FROM pg_subscription";
    subscriber.wait_until(&format!("{condition} OR NOT ({enabled})"));
    assert_eq!(subscriber.text(enabled), "t", "replication has stopped");
}

#[track_caller]
fn subscribe(subscriber: &mut Db, publisher: &Cluster) {
    subscriber.run(&format!(
        "CREATE SUBSCRIPTION s CONNECTION 'host={} dbname=postgres user=postgres' PUBLICATION p
         WITH (copy_data = true, disable_on_error = true)",
        publisher.folder
    ));
    assert_replicates_until(
        subscriber,
        "(SELECT bool_and(srsubstate IN ('s', 'r')) FROM pg_subscription_rel)",
    );
}

/// Changes arrive in order, so all that came before the new row has been applied too.
#[track_caller]
fn assert_a_new_row_arrives(publisher: &mut Db, subscriber: &mut Db) {
    publisher.run("INSERT INTO t SELECT count(*) FROM t");
    let rows = publisher.actual("t", "true");
    assert_replicates_until(subscriber, &format!("(SELECT count(*) FROM t) = {rows}"));
}

#[test]
fn a_subscriber_copies_and_follows_without_the_extension() {
    let row = "INSERT INTO t VALUES (-1)";
    let (cluster, mut publisher) = server(
        LOGICAL,
        &[EXTENSION, TABLE, row, OPERATOR, SAMPLE_AND_ATTACH, PUBLISH],
    );
    let (_other, mut subscriber) = server("", &[TABLE]);
    subscribe(&mut subscriber, &cluster);
    publisher.run("SELECT selectivity_refresh_samples()");
    publisher.run("SELECT selectivity_drop_sample('t'); SELECT selectivity_detach_all()");
    assert_a_new_row_arrives(&mut publisher, &mut subscriber);
}

#[test]
fn installing_it_on_a_publisher_stops_no_subscription() {
    let (cluster, mut publisher) = server(LOGICAL, &[TABLE, OPERATOR, PUBLISH]);
    let (_other, mut subscriber) = server("", &[TABLE]);
    subscribe(&mut subscriber, &cluster);
    for step in [EXTENSION, SAMPLE_AND_ATTACH] {
        publisher.run(step);
        assert_a_new_row_arrives(&mut publisher, &mut subscriber);
    }
    subscriber.run("ALTER SUBSCRIPTION s REFRESH PUBLICATION");
}

#[test]
fn each_side_keeps_its_own_sample_of_a_replicated_table() {
    let (cluster, mut publisher) = server(LOGICAL, &[EXTENSION, TABLE, OPERATOR, PUBLISH]);
    let (_other, mut subscriber) = server("", &[EXTENSION, TABLE]);
    subscribe(&mut subscriber, &cluster);
    subscriber.run("SELECT selectivity_create_sample('t', 700)");
    publisher.run(SAMPLE_AND_ATTACH);
    assert_a_new_row_arrives(&mut publisher, &mut subscriber);
    assert_eq!(declared(&mut subscriber), ["t|700|", ""]);
}

#[test]
fn a_subscribers_table_gets_no_sample_from_one_with_the_same_oid() {
    let [secret, open] =
        ["secret", "open"].map(|name| format!("CREATE TABLE {name} (s text PRIMARY KEY)"));
    let (cluster, mut publisher) = server(LOGICAL, &[EXTENSION, &secret, &open]);
    let (other, mut subscriber) = server("", &[EXTENSION, &open, &secret]);
    assert_eq!(
        publisher.text("SELECT 'secret'::regclass::oid"),
        subscriber.text("SELECT 'open'::regclass::oid")
    );
    publisher.run(
        "INSERT INTO secret SELECT 'hidden-' || g FROM generate_series(1, 500) g;
         INSERT INTO open SELECT 'public-' || g FROM generate_series(1, 500) g;
         SELECT selectivity_create_sample('secret')",
    );
    publisher.run(PUBLISH);
    subscribe(&mut subscriber, &cluster);
    // Where the library is loaded, ANALYZE could replace the sample.
    let mut subscriber = Db::connect_at(&other.folder, "postgres");
    subscriber.run(
        "ANALYZE open; CREATE ROLE reader; GRANT SELECT ON open TO reader;
         CREATE FUNCTION show(text) RETURNS bool LANGUAGE plpgsql STABLE COST 1 AS $$ BEGIN RAISE NOTICE '%', $1; RETURN true; END $$;
         SET ROLE reader",
    );
    subscriber.explain("open", "show(s)", "");
    let seen = subscriber.take_notices().concat();
    assert!(!shows_hidden(&seen), "the function saw the other table");
    assert_has(&seen, "public-");
    subscriber.run("RESET ROLE");
    assert_eq!(declared(&mut subscriber), ["", ""]);
}

const PUBLISHED: &str = "SELECT tablename FROM pg_publication_tables";
const PERSISTENCE: &str =
    "SELECT relpersistence FROM pg_class WHERE oid = 'selectivity_dump'::regclass";

#[test]
fn no_publication_lists_a_relation_of_ours_whichever_came_first() {
    let old = "CREATE EXTENSION pg_selectivity VERSION '0.1.0'";
    let update = "ALTER EXTENSION pg_selectivity UPDATE";
    for covered in ["ALL TABLES", "TABLES IN SCHEMA public"] {
        let publish: &str = &format!("CREATE PUBLICATION p FOR {covered}");
        for steps in [
            &[EXTENSION, SAMPLE_AND_ATTACH, publish][..],
            &[publish, EXTENSION, SAMPLE_AND_ATTACH],
            &[old, SAMPLE_AND_ATTACH, publish, update],
        ] {
            let mut db = Db::create("");
            db.run(&format!("{TABLE}; {OPERATOR}"));
            steps.iter().for_each(|step| db.run(step));
            assert_eq!(db.text(PUBLISHED), "t", "{steps:?}");
            assert_eq!(db.text(PERSISTENCE), "u", "{steps:?}");

            let mut copy = Db::create("");
            load(&copy, &dump(&db, &[]), &[]);
            assert_eq!(copy.text(PUBLISHED), "t", "{steps:?}");
            assert_eq!(declared(&mut copy), declared(&mut db), "{steps:?}");

            db.run("DROP PUBLICATION p");
            assert_eq!(db.text(PERSISTENCE), "p", "{steps:?}");
        }
    }
}

#[test]
fn nor_does_one_that_is_altered_or_that_names_ours() {
    let mut db = Db::with(&format!("{TABLE}; CREATE SCHEMA elsewhere"));
    for (step, persistence) in [
        ("CREATE PUBLICATION p FOR TABLE t", "p"),
        ("ALTER PUBLICATION p ADD TABLES IN SCHEMA elsewhere", "p"),
        ("ALTER PUBLICATION p ADD TABLES IN SCHEMA public", "u"),
        ("ALTER PUBLICATION p DROP TABLES IN SCHEMA public", "p"),
        ("ALTER PUBLICATION p ADD TABLE selectivity_dump", "p"),
        ("ALTER PUBLICATION p SET TABLE t, selectivity_dump", "p"),
        ("CREATE PUBLICATION q FOR TABLE selectivity_dump", "p"),
    ] {
        db.run(step);
        assert_eq!(db.text(PUBLISHED), "t", "{step}");
        assert_eq!(db.text(PERSISTENCE), persistence, "{step}");
    }
}

#[test]
fn the_update_takes_the_old_tables_out_of_a_publication() {
    let mut db = Db::create("");
    db.run(&format!(
        "CREATE EXTENSION pg_selectivity VERSION '0.1.0'; {TABLE}; {OPERATOR}; {SAMPLE_AND_ATTACH};
         CREATE PUBLICATION p FOR TABLE t, selectivity_sampled, selectivity_sample_data, selectivity_attached"
    ));
    let before = declared(&mut db);
    db.run("ALTER EXTENSION pg_selectivity UPDATE");
    assert_eq!(db.text(PUBLISHED), "t");
    assert_eq!(declared(&mut db), before);
}

#[test]
fn no_sampled_value_enters_a_change_stream() {
    let (_cluster, mut db) = server(
        LOGICAL,
        &[
            EXTENSION,
            "CREATE SCHEMA hr; CREATE TABLE hr.pay AS SELECT 'hidden-' || g AS note FROM generate_series(1, 1000) g;
             CREATE TABLE news (line text); CREATE PUBLICATION p FOR TABLES IN SCHEMA public",
            "SELECT pg_create_logical_replication_slot(plugin, plugin) FROM unnest('{pgoutput,test_decoding}'::name[]) plugin",
            "SELECT selectivity_create_sample('hr.pay')",
            "SELECT selectivity_refresh_samples()",
            "SELECT selectivity_drop_sample('hr.pay')",
            "INSERT INTO news VALUES ('for everyone')",
        ],
    );
    let leaking = [
        ("pgoutput", ", 'proto_version', '1', 'publication_names', 'p'"),
        ("test_decoding", ""),
    ]
    .map(|(slot, options)| {
        let stream = db.text(&format!(
            "SELECT encode(data, 'escape') FROM pg_logical_slot_get_binary_changes('{slot}', NULL, NULL{options})"
        ));
        assert!(stream.contains("for everyone"), "{slot}");
        shows_hidden(stream)
    });
    assert_eq!(leaking, [false; 2]);
}

/// A standby that has been copied from the running primary.
fn standby_of(primary: &Cluster) -> (Cluster, Db) {
    let standby = primary.standby();
    let db = standby.start("");
    (standby, db)
}

#[test]
fn a_standby_judges_freshness_as_its_primary_does_even_once_promoted() {
    let (primary, mut db) = server("", &[EXTENSION, TABLES]);
    let (standby, mut reader) = standby_of(&primary);
    assert_eq!(reader.whole("changed", "v = 0", "").method, "sample");
    db.run(CHANGE);
    wait_for_replay(&mut db, &mut reader);
    assert_only_changed_is_stale(&mut db);
    assert_only_changed_is_stale(&mut reader);
    reader.run("SELECT pg_promote()");
    assert_only_changed_is_stale(&mut Db::connect_at(&standby.folder, "postgres"));
}

#[test]
fn a_standby_lists_an_unlogged_tables_sample_as_unusable() {
    let (primary, mut db) = server("", &[EXTENSION]);
    let (_standby, mut reader) = standby_of(&primary);
    db.run(
        "CREATE TABLE t AS SELECT generate_series(1, 2000) AS id; CREATE UNLOGGED TABLE u AS TABLE t;
         SELECT selectivity_create_sample('t'), selectivity_create_sample('u')",
    );
    wait_for_replay(&mut db, &mut reader);
    let listed = "SELECT relation, stale, reason LIKE '%unlogged%' FROM selectivity_samples ORDER BY relation::text";
    assert_eq!(reader.text(listed), "t|f|\nu|t|t");
    assert_eq!(db.text(listed), "t|f|\nu|f|");
}

#[test]
fn a_dump_from_a_standby_keeps_settings_and_attachments() {
    let (primary, mut db) = server("", &[EXTENSION, OBJECTS]);
    let (standby, mut reader) = standby_of(&primary);
    let restored = |reader: &Db| {
        let copy = Db::create("");
        load(&copy, &dump(reader, &["-h", &standby.folder]), &[]);
        copy
    };
    assert_eq!(declared(&mut restored(&reader)), declared(&mut db));

    // Under such a publication the table is unlogged, and pg_dump skips those on a standby.
    db.run(PUBLISH);
    wait_for_replay(&mut db, &mut reader);
    let mut copy = restored(&reader);
    let file = quote(&format!("{}.declared", standby.folder));
    reader.run(&format!(
        "COPY (SELECT * FROM selectivity_dumped()) TO {file}"
    ));
    copy.run(&format!("COPY selectivity_dump FROM {file}"));
    assert_eq!(declared(&mut copy), declared(&mut db));

    db.run("DROP PUBLICATION p");
    wait_for_replay(&mut db, &mut reader);
    assert_eq!(declared(&mut restored(&reader)), declared(&mut db));
}

#[test]
fn the_table_for_dumps_cannot_be_altered_into_a_publication_or_out_of_shape() {
    let mut db = Db::with(PUBLISH);
    db.run("ALTER TABLE selectivity_dump SET LOGGED");
    assert_eq!(db.text("TABLE pg_publication_tables"), "");
    db.assert_error(
        "ALTER TABLE selectivity_dump ADD note text",
        "0A000",
        "cannot change the columns",
    );
}

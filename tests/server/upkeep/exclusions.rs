//! Tables and columns that are kept out of samples.

use super::*;

/// The pieces that are stored of a column, in samples and links.
fn stored(db: &mut Db, column: i16) -> usize {
    db.value(&format!(
        "SELECT count(*) FROM selectivity_sample_data WHERE column_number = {column}"
    ))
}

#[test]
fn a_column_leaves_samples_and_links_and_does_not_come_back() {
    let mut db = Db::with(&format!(
        "{TWINS} CREATE TABLE keys AS SELECT generate_series(0, 99) AS a; SELECT selectivity_create_link('keys', '{{a}}', 'twins', '{{a}}')"
    ));
    assert!(stored(&mut db, 4) >= 2);
    db.run("SELECT selectivity_exclude('twins', '{word}')");
    assert_eq!(stored(&mut db, 4), 0);
    db.run("ALTER TABLE twins RENAME word TO other; SELECT selectivity_refresh_samples(); ANALYZE twins");
    assert_eq!(
        (stored(&mut db, 4), db.text("TABLE selectivity_exclusions")),
        (0, "twins|other".to_owned())
    );
    assert_eq!(
        db.whole("twins", "a = 77 AND b = 77", "").rows.round(),
        300.0
    );
    assert_eq!(
        db.text(&format!("SELECT action FROM selectivity_tune('{WRONG}')")),
        "kept"
    );
    db.assert_error(
        "SELECT selectivity_create_sample('twins', 100, '{a,other}')",
        "22023",
        "excluded",
    );
    db.assert_error(
        "SELECT selectivity_create_link('twins', '{other}', 'twins', '{other}')",
        "22023",
        "excluded",
    );
    db.run("SELECT selectivity_include('twins', '{other}'); SELECT selectivity_refresh_samples()");
    assert!(stored(&mut db, 4) >= 2);
}

#[test]
fn it_reaches_partitions_and_their_parents() {
    for (excluded, other) in [("parent", "part"), ("part", "parent")] {
        let mut db = Db::with(
            "CREATE TABLE parent (a int) PARTITION BY RANGE (a); CREATE TABLE part PARTITION OF parent DEFAULT;
             INSERT INTO parent VALUES (1); SELECT selectivity_create_sample('parent'), selectivity_create_sample('part')",
        );
        db.run(&format!("SELECT selectivity_exclude('{excluded}')"));
        assert_eq!(db.text("SELECT count(*) FROM selectivity_sample_data"), "0");
        assert_eq!(
            db.text("SELECT count(*) FROM selectivity_samples WHERE reason ~ 'excluded'"),
            "2"
        );
        db.assert_error(
            &format!("SELECT selectivity_create_sample('{other}')"),
            "22023",
            "excluded",
        );
        db.run("DROP TABLE parent");
        assert_eq!(db.text("TABLE selectivity_exclusions"), "");
    }
}

#[test]
fn the_worker_leaves_the_table_alone_and_the_list_says_why() {
    let mut db = enabled(&format!("{TWINS} SELECT selectivity_exclude('twins')"));
    repeat(&mut db, 20, WRONG);
    wait_for_rounds(&mut db, 2);
    assert_eq!(db.text("TABLE selectivity_samples"), "");
    assert_has(
        &db.text("SELECT state, detail FROM selectivity_misestimates"),
        "blocked|It lacks the sample of twins: selectivity_exclude()",
    );
    db.run("SELECT selectivity_include('twins')");
    db.wait_until(&is_sampled("twins"));
}

#[test]
fn bad_calls_change_nothing() {
    let mut db = Db::with(&format!("{TWINS} CREATE VIEW v AS TABLE twins"));
    for (call, code, part) in [
        ("exclude(NULL)", "22004", "must not be null"),
        ("exclude('v')", "42809", "cannot sample"),
        ("exclude('twins', '{}')", "22023", "must not be empty"),
        ("exclude('twins', '{a,nope}')", "42703", "nope"),
        ("include('twins')", "42704", "no exclusion"),
    ] {
        db.assert_error(&format!("SELECT selectivity_{call}"), code, part);
    }
    let role = db.role("plain");
    db.run(&format!("SET ROLE {role}"));
    db.assert_error(
        "SELECT selectivity_exclude('twins')",
        "42501",
        "must be owner",
    );
    assert_eq!(db.text("TABLE selectivity_exclusions"), "");
}

#[test]
fn a_table_that_is_attached_later_is_purged() {
    let mut db = enabled(&format!(
        "{TWINS} CREATE TABLE parent (LIKE twins) PARTITION BY RANGE (id);
         SELECT selectivity_exclude('parent', '{{word}}'), selectivity_create_sample('twins')"
    ));
    assert!(stored(&mut db, 4) > 0);
    db.run("ALTER TABLE parent ATTACH PARTITION twins DEFAULT");
    eventually("the purge", || stored(&mut db, 4) == 0);
}

#[test]
fn that_of_a_view_which_is_restored_after_the_data_is_kept() {
    let db = Db::with(&format!(
        "{TWINS} ALTER TABLE twins ADD PRIMARY KEY (id); CREATE MATERIALIZED VIEW late AS SELECT id, word FROM twins GROUP BY id;
         SELECT selectivity_exclude('late', '{{word}}')"
    ));
    assert_eq!(
        crate::cluster::dump_and_restore(&db, "plain").text("TABLE selectivity_exclusions"),
        "late|word"
    );
}

#[test]
fn it_waits_only_for_whoever_has_sampled_its_table_and_holds_up_no_one() {
    let mut db = Db::with(&format!(
        "{TWINS} CREATE TABLE other AS SELECT 1 AS one; SET lock_timeout = '10s'"
    ));
    let mut sampler = Db::connect(&db.name);
    sampler.run("BEGIN; SELECT selectivity_create_sample('twins')");
    db.run("SELECT selectivity_exclude('other'); SELECT selectivity_enable(); SELECT selectivity_disable()");
    std::thread::scope(|scope| {
        scope.spawn(|| db.run("SELECT selectivity_exclude('twins', '{word}')"));
        sampler.wait_until(
            "EXISTS (SELECT FROM pg_locks WHERE NOT granted AND objid = 'twins'::regclass)",
        );
        sampler.run("ALTER TABLE twins ADD more int; COMMIT");
    });
    assert_eq!(stored(&mut db, 4), 0);
    db.run("BEGIN; SELECT selectivity_exclude('twins', '{b}')");
    sampler.run("SET lock_timeout = '10s'; CREATE TABLE third AS SELECT 1 AS one; SELECT selectivity_create_sample('third')");
}

#[test]
fn manual_settings_outlive_it() {
    let mut db = Db::with(&format!(
        "{TWINS} SELECT selectivity_create_sample('twins', 500, '{{a,word}}'), selectivity_create_link('twins', '{{a}}', 'twins', '{{a}}')"
    ));
    let settings = "SELECT entry FROM selectivity_dumped() WHERE kind <> 'exclusion'";
    let before = db.text(settings);
    db.take_notices();
    for column in ["a", "word"] {
        db.run(&format!("SELECT selectivity_exclude('twins', '{{{column}}}'); SELECT selectivity_refresh_samples()"));
    }
    assert_eq!(
        (stored(&mut db, 2), stored(&mut db, 4), db.take_notices()),
        (0, 0, Vec::new())
    );
    db.run("SELECT selectivity_include('twins'); SELECT selectivity_refresh_samples()");
    assert_eq!(
        (
            db.text(settings),
            db.text("SELECT stale FROM selectivity_links")
        ),
        (before, "f".to_owned())
    );
}

#[test]
fn a_drop_that_is_rolled_back_does_not_bring_the_values_back() {
    let mut db = Db::with(&format!(
        "{TWINS} CREATE TABLE keys AS SELECT generate_series(0, 99) AS a; SELECT selectivity_create_link('keys', '{{a}}', 'twins', '{{a}}')"
    ));
    let mut dropper = Db::connect(&db.name);
    let pid = db.text("SELECT pg_backend_pid()");
    dropper.run("BEGIN; DROP TABLE keys");
    std::thread::scope(|scope| {
        scope.spawn(|| db.run("SELECT selectivity_exclude('twins', '{word}')"));
        dropper.wait_until(&format!("cardinality(pg_blocking_pids({pid})) > 0"));
        dropper.run("ROLLBACK");
    });
    assert_eq!(stored(&mut db, 4), 0);
}

#[test]
fn tuning_and_refreshing_pass_over_what_is_excluded() {
    let mut db = Db::with(&format!(
        "{TWINS} CREATE TABLE words AS SELECT DISTINCT word FROM twins; SELECT selectivity_create_sample('twins', 500, '{{a}}');
         SELECT selectivity_exclude('twins', '{{word}}')"
    ));
    let tuned = db.text("SELECT detail FROM selectivity_tune('SELECT * FROM twins JOIN words USING (word)') WHERE kind = 'link'");
    assert_has(&tuned, "excluded");
    assert_eq!(
        db.text("SELECT columns FROM selectivity_samples WHERE relation = 'twins'::regclass"),
        "{a}"
    );
    db.take_notices();
    db.run("SELECT selectivity_exclude('words', '{word}'); ANALYZE words; SELECT selectivity_refresh_samples()");
    assert_eq!(db.take_notices(), [""; 0]);
}

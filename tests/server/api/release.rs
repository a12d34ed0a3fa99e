//! The extension's objects as a release: their labels, their upgrades and the version's copies.

use crate::harness::*;

const MEMBERS: &str = "(SELECT classid, objid, pg_describe_object(classid, objid, 0) AS name FROM pg_depend
    WHERE deptype = 'e' AND refobjid = (SELECT oid FROM pg_extension WHERE extname = 'pg_selectivity')) members";

#[test]
fn every_object_has_a_comment() {
    let bare = Db::new().query(&format!(
        "SELECT name FROM {MEMBERS}
         WHERE NOT EXISTS (SELECT FROM pg_description WHERE classoid = classid AND objoid = objid)
             AND NOT EXISTS (SELECT FROM pg_depend d WHERE (d.classid, d.objid, deptype) = (members.classid, members.objid, 'i'))"
    ));
    assert!(bare.is_empty(), "{bare:?}");
}

#[test]
fn functions_have_the_labels_of_their_jobs() {
    let functions = Db::new().text(&format!(
        "SELECT proname, provolatile::text || proparallel::text, CASE
             -- These write, or plan and run what the caller gives them.
             WHEN prorettype IN ('trigger'::regtype, 'event_trigger'::regtype) OR proname ~ '^explain_' OR proname ~
                 '_(attach_.*|detach.*|reattach|record|begin_change|set_estimators|warn_if_unused|compare|histogram|tune)$'
                 OR proname ~ '_(create|drop|refresh|await)_(sample|link|exclusion)|_(enable|disable|exclude|include)$|_(follow|save|forget|restore)_'
                 -- These read or change shared memory.
                 OR proname ~ '_(status|misestimates)$'
                 -- It needs a snapshot of its own.
                 OR proname = 'selectivity_stored_rows' THEN 'vu'
             -- These only read, but may inline a function or look at one backend's state.
             WHEN proname IN ('selectivity_audit', 'selectivity_is_inlined') THEN 'su'
             WHEN proname IN ('selectivity_sample_state', 'selectivity_link_states') THEN 'sr'
             WHEN proname IN ('with_selectivity', 'selectivity_literal_in', 'selectivity_literal_out') THEN 'is'
             ELSE 'ss' END
         FROM {MEMBERS} JOIN pg_proc ON (classid, objid) = (pg_proc.tableoid, pg_proc.oid)"
    ));
    assert!(functions.lines().count() > 50);
    for function in functions.lines() {
        let fields: Vec<&str> = function.split('|').collect();
        assert_eq!(fields[1], fields[2], "{}", fields[0]);
    }
}

/// Every member's definition, comment, privileges and triggers.
fn catalog(db: &mut Db) -> Vec<Vec<Option<String>>> {
    db.query(&format!(
        "SELECT name, (SELECT description FROM pg_description WHERE (classoid, objoid, objsubid) = (classid, objid, 0)),
             CASE classid
                 WHEN 'pg_proc'::regclass THEN (SELECT concat(pg_get_functiondef(oid), proacl) FROM pg_proc WHERE oid = objid)
                 WHEN 'pg_operator'::regclass THEN (SELECT (oprcode, oprrest, oprjoin, oprcom::regoperator, oprnegate::regoperator)::text
                     FROM pg_operator WHERE oid = objid)
                 WHEN 'pg_class'::regclass THEN (SELECT concat(pg_get_viewdef(oid), relacl, relrowsecurity, ARRAY(
                         SELECT (attname, atttypid::regtype, attnotnull) FROM pg_attribute
                         WHERE attrelid = objid AND NOT attisdropped ORDER BY attnum), ARRAY(
                         SELECT (pg_get_triggerdef(t.oid), tgenabled, obj_description(t.oid, 'pg_trigger'))
                         FROM pg_trigger t WHERE tgrelid = objid ORDER BY tgname))
                     FROM pg_class WHERE oid = objid)
                 WHEN 'pg_event_trigger'::regclass THEN (SELECT (evtevent, evtfoid::regproc, evtenabled, evttags)::text
                     FROM pg_event_trigger WHERE oid = objid)
             END
         FROM {MEMBERS} ORDER BY 1"
    ))
}

#[test]
fn the_oldest_release_updates_to_a_fresh_install() {
    let mut old = Db::create("");
    let oldest = old.text(
        "SELECT version FROM pg_available_extension_versions WHERE name = 'pg_selectivity'
         ORDER BY string_to_array(version, '.')::int[] LIMIT 1",
    );
    assert_eq!(oldest, "0.1.0");
    assert_ne!(oldest, env!("CARGO_PKG_VERSION"));
    old.run(&format!(
        "CREATE EXTENSION pg_selectivity VERSION '{oldest}'; ALTER EXTENSION pg_selectivity UPDATE"
    ));
    let fresh = catalog(&mut Db::new());
    assert!(fresh.len() > 50);
    assert_has(&format!("{fresh:?}"), "CREATE TRIGGER restore");
    assert_eq!(catalog(&mut old), fresh);
}

#[test]
fn the_versions_copies_agree() {
    let version = env!("CARGO_PKG_VERSION");
    let installed = "SELECT extversion FROM pg_extension WHERE extname = 'pg_selectivity'";
    assert_eq!(Db::new().text(installed), version);
    let meta: serde_json::Value = serde_json::from_str(include_str!("../../../META.json")).unwrap();
    assert_eq!(meta["version"], version);
    assert_eq!(meta["provides"]["pg_selectivity"]["version"], version);
}

//! Finds the extension's relations in the catalog, so that a test also covers any that is added.

use crate::harness::*;

/// A query for the OIDs of its tables, views and materialized views.
pub const MEMBERS: &str = "
    SELECT objid FROM pg_depend JOIN pg_extension e ON e.oid = refobjid
    WHERE classid = 'pg_class'::regclass AND deptype = 'e' AND extname = 'pg_selectivity'";

/// A query for those OIDs, with the OIDs of their TOAST tables and their indexes.
pub fn with_parts(relations: &str) -> String {
    format!(
        "SELECT unnest(ARRAY[oid, reltoastrelid]) FROM pg_class WHERE oid IN ({relations})
         UNION SELECT indexrelid FROM pg_index WHERE indrelid IN ({relations})"
    )
}

/// The names of the members and their parts whose `relkind` is one of these letters.
pub fn named(db: &mut Db, kinds: &str) -> Vec<String> {
    let names = db.text(&format!(
        "SELECT oid::regclass FROM pg_class WHERE oid IN ({}) AND strpos('{kinds}', relkind::text) > 0 ORDER BY oid",
        with_parts(MEMBERS)
    ));
    names.lines().map(str::to_owned).collect()
}

/// How much a statement, which is then rolled back, adds to these `pg_stat_get_xact_` counters of
/// the relations and their parts.
#[track_caller]
pub fn counted(db: &mut Db, counters: [&str; 2], relations: &str, statement: &str) -> u64 {
    let [first, second] = counters;
    let total = format!(
        "SELECT sum(pg_stat_get_xact_{first}(part) + pg_stat_get_xact_{second}(part)) FROM ({}) parts (part)",
        with_parts(relations)
    );
    db.run("BEGIN");
    let before: u64 = db.value(&total);
    db.run(statement);
    let after: u64 = db.value(&total);
    db.run("ROLLBACK");
    after - before
}

/// Whether a value that starts with `hidden-` is there, plainly or as a `bytea` prints it.
pub fn shows_hidden(bytes: impl AsRef<[u8]>) -> bool {
    let text = String::from_utf8_lossy(bytes.as_ref());
    text.contains("hidden-") || text.contains("68696464656e2d")
}

/// Runs `work` while `selectivity_sample_data` passes for a table whose `content` is a `bytea`.
#[track_caller]
pub fn unsealed(db: &mut Db, work: &str) -> String {
    let disguise = |kind: char, content: &str| {
        format!(
            "UPDATE pg_class SET relkind = '{kind}', relhasrules = '{kind}' = 'm' WHERE oid = 'selectivity_sample_data'::regclass;
             UPDATE pg_attribute SET atttypid = '{content}'::regtype
             WHERE attrelid = 'selectivity_sample_data'::regclass AND attname = 'content'"
        )
    };
    db.run(&format!("BEGIN; {}", disguise('r', "bytea")));
    let result = db.text(work);
    db.run(&format!("{}; COMMIT", disguise('m', "selectivity_sealed")));
    result
}

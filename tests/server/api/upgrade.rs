//! What was made under release 0.1.0 works with today's files, before and after the update.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::cluster::Cluster;
use crate::harness::*;

const RELEASE: &str = "0.1.0";

/// The folder that `scripts/released.sh` fills.
fn released() -> PathBuf {
    std::env::var_os("RELEASED")
        .expect("this test needs the released files: run `make test`")
        .into()
}

/// A copy of the installation under test, so that other tests keep their files.
struct Installation {
    name: String,
    folder: PathBuf,
    original: PathBuf,
}

impl Installation {
    fn copy() -> Self {
        let home = PathBuf::from(std::env::var_os("PGHOST").unwrap());
        let name = format!("install-upgrade-{}", std::process::id());
        let (folder, original) = (home.join(&name), home.join("install"));
        let major = Db::connect("postgres")
            .text("SELECT current_setting('server_version_num')::int / 10000");
        let copied = Command::new("scripts/postgres.sh")
            .arg(major)
            .arg(&folder)
            .output();
        assert!(copied.unwrap().status.success());
        Self {
            name,
            folder,
            original,
        }
    }

    /// Replaces all of the extension's files by those under `source`.
    fn install(&self, source: &Path) {
        let ours = |folder: PathBuf| {
            let entries = fs::read_dir(folder).unwrap().map(Result::unwrap);
            entries.filter(|entry| {
                entry
                    .file_name()
                    .to_string_lossy()
                    .starts_with("pg_selectivity")
            })
        };
        for part in ["lib", "share/extension"] {
            for entry in ours(self.folder.join(part)) {
                fs::remove_file(entry.path()).unwrap();
            }
            for entry in ours(source.join(part)) {
                fs::copy(entry.path(), self.folder.join(part).join(entry.file_name())).unwrap();
            }
        }
    }
}

impl Drop for Installation {
    fn drop(&mut self) {
        _ = fs::remove_dir_all(&self.folder);
    }
}

/// ANALYZE reads every row of these tables. In each, `a` and `b` are equal, which only a sample knows.
const OBJECTS: &str = "
    CREATE EXTENSION pg_selectivity;
    CREATE TYPE serial_number;
    CREATE FUNCTION serial_in(cstring) RETURNS serial_number LANGUAGE internal IMMUTABLE STRICT AS 'int8in';
    CREATE FUNCTION serial_out(serial_number) RETURNS cstring LANGUAGE internal IMMUTABLE STRICT AS 'int8out';
    CREATE TYPE serial_number (INPUT = serial_in, OUTPUT = serial_out, LIKE = int8);
    CREATE FUNCTION serial_cmp(serial_number, serial_number) RETURNS int LANGUAGE internal IMMUTABLE STRICT AS 'btint8cmp';
    CREATE FUNCTION serial_lt(serial_number, serial_number) RETURNS bool LANGUAGE internal IMMUTABLE STRICT AS 'int8lt';
    CREATE FUNCTION serial_eq(serial_number, serial_number) RETURNS bool LANGUAGE internal IMMUTABLE STRICT AS 'int8eq';
    CREATE OPERATOR < (LEFTARG = serial_number, RIGHTARG = serial_number, FUNCTION = serial_lt);
    CREATE OPERATOR = (LEFTARG = serial_number, RIGHTARG = serial_number, FUNCTION = serial_eq);
    CREATE OPERATOR CLASS serial_ops DEFAULT FOR TYPE serial_number USING btree AS
        OPERATOR 1 <, OPERATOR 3 =, FUNCTION 1 serial_cmp(serial_number, serial_number);
    CREATE FUNCTION serial_position(n serial_number) RETURNS float8 LANGUAGE sql IMMUTABLE RETURN n::text::float8;

    CREATE OPERATOR <<< (LEFTARG = int, RIGHTARG = int, FUNCTION = int4lt);
    CREATE FUNCTION is_round(n int) RETURNS bool LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN n % 100 = 0; END';
    CREATE FUNCTION divides(n int, d int) RETURNS bool LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN n % d = 0; END';
    CREATE FUNCTION one_in(call jsonb) RETURNS float8 LANGUAGE sql STABLE
        RETURN 1 / (call #>> '{arguments,1,value}')::float8;

    CREATE TABLE unsampled AS SELECT g AS id, g::text::serial_number AS number FROM generate_series(1, 20000) g;
    CREATE TABLE plain AS SELECT g AS id, g % 20 AS a, g % 20 AS b, 'w' || g % 7 AS word FROM generate_series(1, 20000) g;
    CREATE TABLE parted (LIKE plain) PARTITION BY RANGE (id);
    CREATE TABLE low PARTITION OF parted FOR VALUES FROM (1) TO (10001);
    CREATE TABLE high PARTITION OF parted DEFAULT;
    INSERT INTO parted TABLE plain;
    ANALYZE unsampled, plain, parted;

    SELECT selectivity_attach_operator('<<<(int,int)'),
        selectivity_attach_function('is_round(int)', constant => 0.01),
        selectivity_attach_function('divides(int,int)', estimator => 'one_in(jsonb)'),
        selectivity_attach_operator('<(serial_number,serial_number)'),
        selectivity_attach_type('serial_number', 'serial_position(serial_number)');
    SELECT selectivity_create_sample('plain', 10000), selectivity_create_sample('parted', 10000, '{a,b}');
    CREATE VIEW chosen AS SELECT id FROM plain
        WHERE a =# 3 AND b <># 4 AND id <=# 15000 AND id <@# int4range(100, 19000) AND word ~~# 'w1%'";

#[track_caller]
fn assert_all_works(db: &mut Db, version: &str) {
    assert_eq!(
        db.text("SELECT extversion FROM pg_extension WHERE extname = 'pg_selectivity'"),
        version
    );
    assert_eq!(
        db.text("SELECT target, status FROM selectivity_attachments ORDER BY target"),
        "<(serial_number,serial_number)|attached\n\
         <<<(integer,integer)|attached\n\
         divides(integer,integer)|attached\n\
         is_round(integer)|attached\n\
         serial_number|attached"
    );
    // The last lies inside a bucket, where only the type's positions can place it.
    for predicate in [
        "id <<< 1500",
        "is_round(id)",
        "divides(id, 40)",
        "number < '230'",
    ] {
        db.assert_planned_within(1.1, "unsampled", predicate);
    }

    assert_eq!(
        db.text("SELECT relation, sample_rows, columns, rows, stale FROM selectivity_samples ORDER BY relation::text"),
        "parted|10000|{a,b}|10000|f\nplain|10000||10000|f"
    );
    for table in ["plain", "parted"] {
        let whole = db.whole(table, "a = 3 AND b = 3", "");
        assert_eq!(whole.method, "sample", "{table}");
        assert!(q_error(whole.rows, 1000.0) < 1.3, "{table}: {whole:?}");
        db.assert_planned_within(1.3, table, "a =# 3 AND b =# 3");
        db.set("scope", "all");
        db.assert_planned_within(1.3, table, "a = 3 AND b = 3");
        db.run("RESET pg_selectivity.scope");
    }

    let expected = db.text(
        "SELECT id FROM plain WHERE a = 3 AND id BETWEEN 100 AND 15000 AND word = 'w1' ORDER BY 1",
    );
    assert!(expected.lines().count() > 100);
    assert_eq!(db.text("TABLE chosen ORDER BY 1"), expected);
    db.assert_planned_within(2.0, "chosen", "true");
}

/// Attaches, samples, renames and drops, and leaves everything as it was.
#[track_caller]
fn assert_changes_work(db: &mut Db) {
    db.run(
        "CREATE FUNCTION f(int) RETURNS bool LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN true; END';
         SELECT selectivity_attach_function('f(int)', constant => 0.2); ALTER FUNCTION f RENAME TO g;
         CREATE TABLE later AS TABLE plain; ANALYZE later;
         SELECT selectivity_create_sample('later', columns => '{a,b}'); ALTER TABLE later RENAME b TO c",
    );
    assert_eq!(db.planned("unsampled", "g(id)"), 4000.0);
    db.assert_planned_within(1.3, "later", "a =# 3 AND c =# 3");
    db.run("DROP FUNCTION g; DROP TABLE later");
}

#[test]
fn the_releases_objects_work_before_and_after_the_update() {
    let installation = Installation::copy();
    installation.install(&released());
    let cluster = Cluster::create(&installation.name);
    let offered =
        "SELECT default_version FROM pg_available_extensions WHERE name = 'pg_selectivity'";
    let mut db = cluster.start("");
    assert_eq!(db.text(offered), RELEASE);
    db.run(OBJECTS);
    assert_all_works(&mut db, RELEASE);
    cluster.stop("fast");

    let today = env!("CARGO_PKG_VERSION");
    installation.install(&installation.original);
    let mut db = cluster.start("");
    assert_eq!(db.text(offered), today);
    assert_all_works(&mut db, RELEASE);
    assert_changes_work(&mut db);

    Db::connect_at(&cluster.folder, "postgres").run("ALTER EXTENSION pg_selectivity UPDATE");
    assert_all_works(&mut db, today);
    assert_changes_work(&mut db);

    let mut db = Db::connect_at(&cluster.folder, "postgres");
    assert_all_works(&mut db, today);
    assert_eq!(db.query("SELECT selectivity_refresh_samples()").len(), 2);
    assert_all_works(&mut db, today);
}

#[test]
fn the_released_script_is_unchanged() {
    let files = |checkout: &Path| -> BTreeMap<OsString, String> {
        let entries = fs::read_dir(checkout.join("sql").join(RELEASE))
            .unwrap()
            .map(Result::unwrap);
        entries
            .map(|entry| (entry.file_name(), fs::read_to_string(entry.path()).unwrap()))
            .collect()
    };
    let (then, now) = (
        files(&released()),
        files(env!("CARGO_MANIFEST_DIR").as_ref()),
    );
    assert_eq!(Vec::from_iter(now.keys()), Vec::from_iter(then.keys()));
    for (name, content) in then {
        assert!(
            now[&name] == content,
            "{name:?} is released, so change it in an upgrade script"
        );
    }
}

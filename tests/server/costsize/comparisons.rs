//! A filter of plain comparisons is estimated on kept columns, and comes to what any other would.

use crate::costsize::scope_all::ALL;
use crate::harness::*;

const TABLE: &str = "CREATE TABLE t AS
    SELECT g AS id, g * g % 997 AS i, 'w' || g * g % 1999 AS w, ('v' || g % 700)::varchar(9) AS v,
        (g * g % 1499 / 7.0)::numeric(9, 2) AS n, CASE WHEN g % 50 = 0 THEN 'NaN' ELSE sqrt(g) END::float8 AS f,
        nullif(date '2020-01-01' + g % 900, '2020-01-05') AS d, 1 AS one
    FROM generate_series(1, 20000) g; ANALYZE t";

const FILTERS: [&str; 16] = [
    "i = 4",
    "300 > i",
    "i <> 9::int8",
    "id > 19990",
    "id < 3",
    "w = 'w4'",
    "w < 'w1500'",
    "w >= 'w17' COLLATE \"POSIX\"",
    "v > 'v33'",
    "n <= 20.5",
    "n = 0.57",
    "f > 100",
    "f < 'NaN'",
    "d BETWEEN '2020-03-01' AND '2020-09-01'",
    "i > 100 AND w < 'w5' AND i <= 700 AND i <> 400",
    "n > 5 AND n < 3",
];

/// The clause that is added passes every row, and is no comparison.
fn assert_as_any_filter(db: &mut Db, when: &str) {
    for filter in FILTERS {
        let expected = db.planned("t", &format!("{filter} AND one IS NOT NULL"));
        for _ in 0..2 {
            assert_eq!(db.planned("t", filter), expected, "{when}: {filter}");
        }
    }
}

#[test]
fn kept_columns_follow_the_table() {
    let mut db = Db::with(&format!("{TABLE}; {ALL}"));
    for change in [
        "",
        "INSERT INTO t SELECT id + 20000, i / 2, w || 'x', v, n * 2, f, d, 1 FROM t",
        "CREATE INDEX ON t (id); CREATE INDEX ON t (f)",
        "ANALYZE t",
        "BEGIN; DELETE FROM t WHERE i > 200; ANALYZE t",
        "ROLLBACK",
        "CREATE UNIQUE INDEX ON t (id)",
        "ALTER TABLE t ALTER w TYPE text COLLATE \"POSIX\", ALTER i TYPE int8; ANALYZE t",
        "CREATE STATISTICS s ON i, w FROM t; ANALYZE t",
        "DROP STATISTICS s; SELECT selectivity_create_sample('t', 40000)",
    ] {
        db.run(change);
        assert_as_any_filter(&mut db, change);
    }
}

#[test]
fn kept_columns_are_lent_by_the_privileges_of_each_plan() {
    let mut db = Db::with(&format!("{TABLE}; {ALL}"));
    let role = db.role("reader");
    db.run(&format!("GRANT SELECT ON t TO {role}"));
    let open = db.planned("t", "n <= 20.5");
    for [change, undo] in [
        [
            "ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY every ON t USING (true)",
            "ALTER TABLE t DISABLE ROW LEVEL SECURITY",
        ],
        [
            "REVOKE EXECUTE ON FUNCTION numeric_cmp, bttextcmp, btfloat8cmp FROM PUBLIC",
            "",
        ],
    ] {
        db.run(change);
        assert_as_any_filter(&mut db, "as the owner");
        db.run(&format!("SET ROLE {role}"));
        assert_as_any_filter(&mut db, change);
        assert_ne!(db.planned("t", "n <= 20.5"), open, "{change}");
        db.run(&format!("RESET ROLE; {undo}"));
    }
}

//! Groups, subqueries and functions get their rows from the tables that they come from.

use super::scope_all::{PARALLEL, all, rows_of};
use crate::harness::*;
use crate::workload::percentile;

/// A `city` lies in one `land`. The first 200 users make half of the visits, and only users with an odd
/// id make any. The visits cover 50 of the calendar's 2,000 days.
const TABLES: &str = "
    CREATE FUNCTION mixed(n int, seed int, below int) RETURNS int LANGUAGE sql IMMUTABLE RETURN abs(hashint4extended(n, seed) % below);
    CREATE TABLE users AS SELECT g AS id, g % 60 AS city, g % 60 / 6 AS land, g <= 200 AS keen FROM generate_series(1, 4000) g;
    CREATE TABLE states AS SELECT * FROM (VALUES (1, 'done'), (2, 'open'), (3, 'lost')) v (id, name);
    CREATE TABLE calendar AS SELECT date '2020-01-01' + g AS day, g / 10 AS term FROM generate_series(0, 1999) g;
    CREATE TABLE visits AS SELECT g AS id, 2 * CASE WHEN g % 2 = 0 THEN mixed(g, 1, 100) ELSE mixed(g, 1, 2000) END + 1 AS who,
        at, at::date AS day, mixed(g, 2, 40) AS page, mixed(g, 2, 40) / 4 AS section,
        CASE WHEN g % 20 = 0 THEN 1000 + mixed(g, 3, 1000) ELSE mixed(g, 3, 10) END AS cents,
        CASE WHEN g % 40 = 0 THEN 2 ELSE 1 END AS state,
        CASE WHEN g % 4 = 0 THEN ARRAY[g % 7, g % 5] ELSE '{}' END AS tags, jsonb_build_array(g % 3, 1) AS doc
        FROM generate_series(1, 24000) g, LATERAL (SELECT timestamp '2021-01-01' + (g - 1) * interval '3 minutes' AS at) t;
    ALTER TABLE users ADD PRIMARY KEY (id); ALTER TABLE states ADD PRIMARY KEY (id), ADD UNIQUE (name);
    ALTER TABLE calendar ADD PRIMARY KEY (day); ALTER TABLE visits ADD PRIMARY KEY (id);
    ANALYZE; SET jit = off";

/// Each statement is planned within the factor, which the server alone misses.
#[track_caller]
fn assert_planned(db: &mut Db, factor: f64, statements: &[&str]) {
    // Samples are random, so each figure is the median over several.
    db.set("scope", "all");
    let draws = [(); 5].map(|()| {
        db.run("SELECT selectivity_refresh_samples()");
        Vec::from_iter(statements.iter().map(|own| db.plan_rows(own)))
    });
    let mut faults = Vec::new();
    for (index, statement) in statements.iter().enumerate() {
        db.set("scope", "off");
        let (stock, actual) = (
            db.plan_rows(statement),
            db.actual(&format!("({statement}) s"), "true"),
        );
        db.set("scope", "all");
        let planned = percentile(&draws.each_ref().map(|draw| draw[index]), 50);
        // Later versions of the server have learnt some of these.
        let is_trivial =
            q_error(stock, actual) <= factor && db.text("SHOW server_version").starts_with("15");
        if q_error(planned, actual) > factor || is_trivial {
            faults.push(format!(
                "{statement}: planned {planned}, stock {stock}, actual {actual}"
            ));
        }
    }
    assert!(faults.is_empty(), "{faults:#?}");
}

fn tuned(statements: &[&str]) -> Db {
    let mut db = all(TABLES);
    for statement in statements {
        db.run(&format!(
            "SELECT selectivity_tune({}, 6000)",
            quote(statement)
        ));
    }
    db
}

#[track_caller]
fn assert_tuned(factor: f64, statements: &[&str]) {
    assert_planned(&mut tuned(statements), factor, statements);
}

#[test]
fn groups_are_counted_after_filters_and_joins() {
    assert_tuned(
        1.4,
        &[
            "SELECT page, section FROM visits GROUP BY page, section",
            "SELECT DISTINCT page, section FROM visits",
            "SELECT DISTINCT ON (page, section) id FROM visits ORDER BY page, section, id",
            "SELECT count(*) FROM visits WHERE section = 3 GROUP BY page",
            "SELECT count(*) FROM visits GROUP BY extract(hour FROM at)",
            "SELECT count(*) FROM visits GROUP BY ROLLUP (section, page)",
            "SELECT count(*) FROM visits v JOIN users u ON u.id = v.who GROUP BY u.city, u.land",
            "SELECT count(*) FROM visits v JOIN users u ON u.id = v.who GROUP BY u.id",
            "SELECT count(*) FROM visits v JOIN calendar c USING (day) GROUP BY c.term, v.section",
            "SELECT count(*) FROM visits v LEFT JOIN users u ON u.id = v.who GROUP BY u.city",
            "SELECT DISTINCT city FROM users u WHERE EXISTS (SELECT FROM visits WHERE who = u.id)",
            "WITH w AS MATERIALIZED (TABLE visits) SELECT DISTINCT page, section FROM w",
        ],
    );
}

#[test]
fn a_function_of_the_users_is_run_for_its_groups() {
    let statement = "SELECT count(*) FROM visits GROUP BY fifth(page)";
    let mut db = tuned(&["SELECT DISTINCT page FROM visits"]);
    db.run("CREATE FUNCTION fifth(int) RETURNS int LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN $1 / 5; END'");
    assert_planned(&mut db, 1.1, &[statement]);
}

#[test]
fn with_no_sample_an_expression_is_judged_from_its_columns_statistics() {
    assert_planned(
        &mut all(TABLES),
        1.5,
        &[
            "SELECT count(*) FROM visits GROUP BY at::date",
            "SELECT count(*) FROM visits GROUP BY date_trunc('hour', at)",
            "SELECT DISTINCT extract(isodow FROM at) FROM visits",
            "SELECT DISTINCT page / 10 FROM visits",
            "SELECT DISTINCT id % 16 FROM visits",
        ],
    );
}

#[test]
fn set_operations_have_their_branches_distinct_rows() {
    assert_tuned(
        2.1,
        &[
            "SELECT page FROM visits UNION SELECT city + 100 FROM users",
            "SELECT page, section FROM visits UNION SELECT page, section FROM visits WHERE state = 2",
            "SELECT page, section FROM visits INTERSECT SELECT page, section FROM visits WHERE state = 1",
            "SELECT page, section FROM visits EXCEPT SELECT -city, land FROM users WHERE keen",
        ],
    );
}

#[test]
fn the_groups_decide_between_hashing_and_sorting_and_reach_the_workers() {
    let statement = "SELECT count(*) FROM visits GROUP BY at::date";
    let mut db = tuned(&[statement]);
    db.run("SET work_mem = '64kB'; CREATE INDEX ON visits (at)");
    let union = "SELECT page, repeat('x', 50) FROM visits UNION SELECT city, 'y' FROM users";
    let distinct = "SELECT DISTINCT at::date FROM visits";
    for statement in [statement, union, distinct] {
        let plan = db.shape(statement);
        assert!(plan.starts_with("HashAggregate"), "{plan}");
    }
    db.run(PARALLEL);
    assert!(q_error(rows_of(&mut db, statement, "Partial HashAggregate"), 50.0) < 1.2);
    assert_eq!(db.query(statement).len(), 50);
    db.run("SET max_parallel_workers_per_gather = 0; SET pg_selectivity.scope = off");
    assert!(!db.shape(statement).starts_with("HashAggregate"));
}

#[test]
fn having_knows_the_groups_counts_and_sums() {
    assert_tuned(
        2.0,
        &[
            "SELECT who FROM visits GROUP BY who HAVING count(*) > 60",
            "SELECT who FROM visits GROUP BY who HAVING count(*) BETWEEN 2 AND 30",
            "SELECT who FROM visits GROUP BY who HAVING sum(cents) > 9000",
            "SELECT who FROM visits GROUP BY who HAVING 9000 < sum(cents * 1.0)",
            "SELECT id FROM visits GROUP BY id HAVING count(*) > 1",
            "SELECT page FROM visits GROUP BY page HAVING count(*) <> 1 AND count(cents) >= 100",
            "SELECT u.id FROM users u JOIN visits v ON v.who = u.id GROUP BY u.id HAVING count(*) > 60",
            "SELECT * FROM (SELECT count(*) AS n FROM visits GROUP BY who) g WHERE n > 60",
            "WITH g AS MATERIALIZED (SELECT count(*) AS n FROM visits GROUP BY who) SELECT * FROM g WHERE n > 60",
        ],
    );
}

#[test]
fn a_limit_on_a_rank_keeps_some_rows_of_each_partition() {
    let ranked = |function: &str, window: &str, test: &str| {
        format!(
            "SELECT * FROM (SELECT {function}() OVER ({window}) AS n FROM visits) r WHERE {test}"
        )
    };
    let statements = [
        ranked("row_number", "PARTITION BY who ORDER BY at", "n = 1"),
        ranked("row_number", "PARTITION BY who ORDER BY at", "n <= 3"),
        ranked(
            "row_number",
            "PARTITION BY page ORDER BY at",
            "n BETWEEN 11 AND 30",
        ),
        ranked("row_number", "ORDER BY at", "n < 11"),
        ranked("rank", "PARTITION BY section ORDER BY page", "n = 1"),
        ranked("dense_rank", "PARTITION BY section ORDER BY day", "n <= 2"),
    ];
    let statements = statements.each_ref().map(String::as_str);
    let mut db = all(TABLES);
    db.run("SELECT selectivity_create_sample('visits')");
    db.run("CREATE TABLE pairs AS SELECT id / 2 AS id FROM visits; ANALYZE pairs");
    assert_planned(&mut db, 1.5, &statements);
    let beyond =
        "SELECT * FROM (SELECT row_number() OVER (PARTITION BY id) AS n FROM pairs) r WHERE n > 2";
    db.run(&format!("SELECT selectivity_tune({})", quote(beyond)));
    assert_planned(&mut db, 1.5, &[beyond]);
}

#[test]
fn a_subquery_under_or_is_counted_on_a_link() {
    assert_tuned(
        1.5,
        &[
            "SELECT * FROM visits WHERE page = 1 OR who IN (SELECT id FROM users WHERE city = 7)",
            "SELECT * FROM users u WHERE city = 2 OR EXISTS (SELECT FROM visits WHERE who = u.id AND state = 2)",
            "SELECT * FROM visits v WHERE page = 1 OR NOT EXISTS (SELECT FROM users WHERE id = v.who)",
            "SELECT * FROM visits WHERE page = 1 OR (who, page) IN (SELECT id, city FROM users)",
        ],
    );
}

#[test]
fn with_no_link_it_is_judged_from_the_distinct_values() {
    assert_planned(
        &mut all(TABLES),
        1.5,
        &["SELECT * FROM users WHERE city = 2 OR id IN (SELECT id FROM visits WHERE id < 40)"],
    );
}

#[test]
fn a_scalar_subquery_is_worked_out_and_never_run() {
    let statements = [
        "SELECT * FROM visits WHERE cents > (SELECT avg(cents) FROM visits)",
        "SELECT * FROM visits WHERE state = (SELECT max(state) FROM visits)",
        "SELECT * FROM visits WHERE day > (SELECT max(day) - 2 FROM visits)",
        "SELECT * FROM visits WHERE page <= (SELECT min(page) FROM visits WHERE section = 1)",
        "SELECT * FROM visits WHERE state = (SELECT id FROM states WHERE name = 'open')",
    ];
    assert_planned(&mut all(TABLES), 1.5, &statements[..3]);
    let mut db = tuned(&statements);
    assert_planned(&mut db, 1.5, &statements);
    let reads = "SELECT sum(seq_scan + coalesce(idx_scan, 0)) FROM pg_stat_xact_user_tables";
    db.run("BEGIN");
    let before = db.text(reads);
    db.plan_rows(statements[4]);
    assert_eq!(db.text(reads), before);
}

#[test]
fn a_filter_on_derived_rows_is_traced_to_their_tables() {
    assert_tuned(1.5, &[
        "WITH w AS MATERIALIZED (TABLE visits) SELECT * FROM w WHERE section = 2 AND page < 12",
        "WITH w AS MATERIALIZED (SELECT cents + 1 AS paid FROM visits WHERE state = 2) SELECT * FROM w WHERE paid > 500",
        "WITH w AS MATERIALIZED (SELECT c.term FROM visits JOIN calendar c USING (day)) SELECT * FROM w WHERE term = 38",
        "WITH w AS MATERIALIZED (SELECT who, state FROM visits GROUP BY 1, 2) SELECT * FROM w WHERE state = 1",
        "WITH w AS MATERIALIZED (SELECT 'v' AS kind, page FROM visits UNION ALL SELECT 'u', city FROM users)
            SELECT * FROM w WHERE kind = 'u' AND page < 30",
        "WITH a AS MATERIALIZED (TABLE visits), b AS MATERIALIZED (SELECT * FROM a WHERE page < 20) SELECT * FROM b WHERE state = 1",
        "SELECT * FROM (SELECT * FROM visits ORDER BY at LIMIT 12000) s WHERE section = 2 AND page BETWEEN 8 AND 11",
        "SELECT * FROM states s, LATERAL (SELECT * FROM visits WHERE id > s.id LIMIT 4000) v WHERE section = 2 AND page BETWEEN 8 AND 11",
    ]);
}

#[test]
fn a_join_on_derived_rows_knows_their_distinct_values() {
    assert_tuned(
        1.6,
        &[
            "WITH w AS MATERIALIZED (SELECT page, day FROM visits GROUP BY 1, 2) SELECT * FROM w a JOIN w b USING (page)",
            "WITH w AS MATERIALIZED (SELECT id FROM visits UNION ALL SELECT -id FROM users) SELECT * FROM w a JOIN w b USING (id)",
        ],
    );
}

#[test]
fn an_array_expands_to_its_length() {
    let statements = [
        "SELECT * FROM visits, unnest(tags)",
        "SELECT * FROM visits, jsonb_array_elements(doc)",
        "SELECT unnest(tags) FROM visits ORDER BY 1",
        "SELECT jsonb_array_elements_text(doc) FROM visits",
    ];
    assert_planned(&mut all(TABLES), 1.2, &statements);
    assert_tuned(
        1.3,
        &[
            "SELECT * FROM visits, unnest(tags) WHERE state = 2",
            statements[0],
        ],
    );
}

#[test]
fn a_series_has_its_length_and_its_values() {
    assert_tuned(
        1.0,
        &[
            "SELECT * FROM generate_series(timestamp '2020-01-01', '2029-12-01', '1 month')",
            "SELECT * FROM generate_series(date '2020-01-10', date '2020-01-01', '-1 day')",
            "SELECT * FROM generate_series(0.5, 10, 0.25)",
        ],
    );
    assert_tuned(
        1.5,
        &[
            "SELECT * FROM generate_series(2, 2) s JOIN visits ON state = s",
            "SELECT * FROM generate_series(timestamp '2021-01-05', '2021-01-14', '1 day') d LEFT JOIN visits ON at >= d AND at < d + interval '1 day'",
        ],
    );
}

#[test]
fn ctes_that_double_at_each_level_are_planned_in_bounded_work() {
    let mut db = tuned(&["SELECT DISTINCT page FROM visits"]);
    let levels = (1..40).map(|n| {
        format!(
            ", w{n} AS MATERIALIZED (TABLE w{0} UNION ALL TABLE w{0})",
            n - 1
        )
    });
    let with = format!(
        "WITH w0 AS MATERIALIZED (SELECT page FROM visits){}",
        levels.collect::<String>()
    );
    db.run("SET statement_timeout = '60s'");
    assert!(
        db.plan_rows(&format!(
            "{with} SELECT DISTINCT page FROM w39 WHERE page > 3"
        )) >= 36.0
    );
}

#[test]
fn nor_do_expressions_that_double_at_each_level_hang_it() {
    let mut db = tuned(&["SELECT DISTINCT page FROM visits"]);
    let levels =
        (1..40).map(|n| format!(", w{n} AS MATERIALIZED (SELECT n + n AS n FROM w{})", n - 1));
    let with = format!(
        "WITH w0 AS MATERIALIZED (SELECT page::int8 AS n FROM visits){}",
        levels.collect::<String>()
    );
    db.run("SET statement_timeout = '60s'");
    assert!(db.plan_rows(&format!("{with} SELECT DISTINCT n FROM w39 WHERE n > 3")) >= 39.0);
}

/// Each keeps thousands of rows, or hundreds of groups, for a reason that a count cannot see.
#[test]
fn where_a_count_would_mislead_the_rows_are_not_far_under_the_servers() {
    let statements = [
        "WITH w AS MATERIALIZED (SELECT id FROM visits WHERE id > 4000) SELECT * FROM users u WHERE NOT EXISTS (SELECT FROM w WHERE w.id = u.id)",
        "WITH w AS MATERIALIZED (TABLE visits) SELECT u.id FROM users u JOIN w ON who = u.id GROUP BY 1 HAVING count(*) > 60",
        "SELECT id FROM visits, unnest(tags) GROUP BY id HAVING count(*) > 1",
        "SELECT * FROM (SELECT sum(cents) AS n FROM visits GROUP BY who ORDER BY 1 DESC LIMIT 100) s WHERE n > 5000",
        "WITH w AS MATERIALIZED (SELECT * FROM visits ORDER BY id LIMIT 2000) SELECT * FROM w WHERE day < '2021-01-05'",
        "WITH w AS MATERIALIZED (SELECT v.id FROM users u LEFT JOIN visits v ON who = u.id) SELECT * FROM w WHERE id IS NULL",
    ];
    let mut db = tuned(&statements);
    for statement in statements {
        let [stock, ours] = ["off", "all"].map(|scope| {
            db.set("scope", scope);
            db.plan_rows(statement)
        });
        let actual = db.actual(&format!("({statement}) s"), "true");
        assert!(
            ours * 2.0 >= stock.min(actual),
            "{statement}: planned {ours}, stock {stock}, actual {actual}"
        );
    }
}

#[test]
fn conditions_that_imply_each_other_are_counted_once() {
    assert_tuned(
        2.0,
        &[
            "WITH w AS MATERIALIZED (SELECT page, section, day FROM visits GROUP BY 1, 2, 3) SELECT * FROM w a JOIN w b USING (page, section)",
            "SELECT who FROM visits GROUP BY who HAVING count(*) > 60 AND sum(page) > 1000 AND sum(state) > 50 AND sum(id) > 9",
            "WITH g AS MATERIALIZED (SELECT count(*) AS n FROM visits GROUP BY who HAVING count(*) > 60) SELECT * FROM g WHERE n > 50",
            "SELECT * FROM generate_series(0, 500) s JOIN visits ON state = s",
            "SELECT * FROM (SELECT row_number() OVER (PARTITION BY who) AS n FROM visits) r WHERE n IN (1, 2)",
        ],
    );
}

#[test]
fn a_guessed_value_is_no_guard_for_the_users_code() {
    let mut db = tuned(&["SELECT DISTINCT id FROM visits"]);
    db.run("CREATE FUNCTION heard(int) RETURNS int LANGUAGE plpgsql STABLE AS 'BEGIN IF $1 > 500 THEN RAISE NOTICE ''saw %'', $1; END IF; RETURN $1; END';
        SELECT selectivity_create_sample('visits', 300)");
    let guard = "id < (SELECT min(id) + 500 FROM visits WHERE page >= 0)";
    for rest in ["GROUP BY heard(id)", "AND heard(id) > 0"] {
        assert_eq!(
            db.heard(&format!("SELECT 1 FROM visits WHERE {guard} {rest}")),
            [""; 0]
        );
    }
}

#[test]
fn a_subquery_that_the_server_would_hash_stays_hashed() {
    let statement = "SELECT * FROM users WHERE id NOT IN (SELECT id FROM visits GROUP BY id HAVING count(*) = 1)";
    let mut db = tuned(&[statement]);
    db.run("SET work_mem = '64kB'");
    for (statement, is_hashed) in [
        (statement, true),
        (
            "SELECT * FROM users WHERE id NOT IN (SELECT id FROM visits WHERE id + 0 = id)",
            true,
        ),
        (
            "SELECT * FROM users WHERE id NOT IN (SELECT id FROM visits WHERE id > 9)",
            false,
        ),
    ] {
        for scope in ["off", "all"] {
            db.set("scope", scope);
            assert_eq!(
                db.shape(statement).contains("hashed"),
                is_hashed,
                "{statement}"
            );
        }
    }
}

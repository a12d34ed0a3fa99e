//! Text from plans, drivers, pg_stat_statements and word processors.

use postgres::error::ErrorPosition;

use crate::harness::*;

const TABLES: &str = "
    CREATE TABLE orders AS
    SELECT g::bigint AS id, (ARRAY['paid', 'new', '?'])[g % 3 + 1] AS status, g * 1.5 AS total,
           jsonb_build_object('k' || g % 5, 1) AS meta, ARRAY[g, 2, 3] AS tags, 1 + g % 2 AS s,
           timestamptz '2020-01-01' + g * interval '1 hour' AS at
    FROM generate_series(1, 900) g;
    CREATE TABLE customers AS SELECT g AS id FROM generate_series(1, 50) g;
    ANALYZE orders, customers";

fn predicate(text: &str) -> String {
    format!(
        "SELECT * FROM explain_selectivity('orders', {}, true)",
        quote(text)
    )
}

fn statement(text: &str) -> String {
    format!(
        "SELECT * FROM explain_query_selectivity({}, true)",
        quote(text)
    )
}

fn filtered(condition: &str) -> String {
    statement(&format!("SELECT FROM orders WHERE {condition}"))
}

#[track_caller]
fn assert_alike(db: &mut Db, call: fn(&str) -> String, pairs: &[(&str, &str)]) {
    for (pasted, clean) in pairs {
        let expected = db.text(&call(clean));
        assert!(!expected.is_empty(), "{clean}");
        assert_eq!(db.text(&call(pasted)), expected, "{pasted}");
    }
}

#[test]
fn the_lines_of_a_plan() {
    let mut db = Db::with(TABLES);
    let pairs = [
        ("Filter: (status = 'paid'::text)", "status = 'paid'"),
        ("   Index Cond: (id = 42)\r\n", "id = 42"),
        ("\u{feff}Recheck Cond: (id = 42)", "id = 42"),
        ("One-Time Filter: (id = 42)", "id = 42"),
        ("Filter: (orders_1.id = 42)", "id = 42"),
        ("Filter: (status <> '\nFilter: ')", "status <> '\nFilter: '"),
        (
            "Index Cond: id < 9 OR id > 99\n Filter: (s = 1)\n Rows Removed by Filter: 7\n Buffers: shared hit=3",
            "(id < 9 OR id > 99) AND s = 1",
        ),
        ("TID Cond: (id < 9)\rFilter: (s = 1)", "id < 9 AND s = 1"),
        ("(id = $0)", "id = $1"),
        ("Filter: ((id = $0) AND (s = $1))", "id = $2 AND s = $1"),
        ("Filter: (id = (InitPlan 1).col1)", "id = $1"),
    ];
    assert_alike(&mut db, predicate, &pairs);

    db.run("CREATE INDEX ON orders (id); SET enable_seqscan = off; SET enable_bitmapscan = off");
    let condition = "id < 300 AND status LIKE 'pa%'";
    let plan = db.text(&format!(
        "EXPLAIN (ANALYZE, VERBOSE, SUMMARY off) SELECT FROM orders o WHERE {condition}"
    ));
    let lines: Vec<&str> = plan.lines().skip(1).take(3).collect();
    let counted = db.whole("orders", &lines.join("\n"), ", true").actual_rows;
    assert_eq!(counted, Some(db.actual("orders", condition)), "{plan}");
}

#[test]
fn a_predicate_may_use_an_alias() {
    let mut db = Db::with(TABLES);
    let pairs = [
        (
            "o.status = 'paid' AND O.id < 99",
            "status = 'paid' AND id < 99",
        ),
        (r#""O 1"."id" < 99 AND s = 1"#, "id < 99 AND s = 1"),
        ("o.id = ? AND o.meta ? 'k1'", "id = $1 AND meta ? 'k1'"),
    ];
    assert_alike(&mut db, predicate, &pairs);
    let condition = "EXISTS (SELECT FROM customers c WHERE c.id = o.id)";
    let counted = db.whole("orders", condition, ", true").actual_rows;
    assert_eq!(counted, Some(db.actual("orders o", condition)));
}

#[test]
fn the_placeholders_of_drivers() {
    let mut db = Db::with(TABLES);
    let pairs = [
        ("id=? and status=?", "id = $1 and status = $2"),
        ("id = ? + 1", "id = $1 + 1"),
        ("id<>?2 and s>=?2", "id <> $1 and s >= $1"),
        ("id IN (?,?) LIMIT ? OFFSET ?", "id IN ($1, $2)"),
        ("id BETWEEN ? AND ?", "id BETWEEN $1 AND $2"),
        ("status LIKE ?||'%'", "status LIKE $1 || '%'"),
        ("id = %s AND s=%s", "id = $1 AND s = $2"),
        ("id=%s", "id = $1"),
        (
            "id=%(a)s AND s = %(b_1)s OR s = %(a)s",
            "id = $1 AND s = $2 OR s = $1",
        ),
        (
            "id=:id AND s = :limit::int OR s = :id",
            "id = $1 AND s = $2::int OR s = $1",
        ),
        ("id = ANY (ARRAY[:a, :b])", "id = ANY (ARRAY[$1::int, $2])"),
        ("at > now() - interval %s", "at > now() - $1::interval"),
        ("extract(? FROM at) = ?", "extract($1 FROM at) = $2"),
        ("meta ?? ? AND meta ??| ?", "meta ? $1 AND meta ?| $2"),
        ("id %% 2 = %s", "id % 2 = $1"),
        ("id IN %s AND s = %s", "id = ANY ($1) AND s = $2"),
        (
            "id IN :ids OR id not in:ids",
            "id = ANY ($1) OR id <> ALL ($1)",
        ),
        ("NOT status IN $1", "NOT status = ANY ($1)"),
        ("position(? IN ?) = s", "position($1 IN $2) = s"),
        (
            "at > $1 - interval $2",
            "at > $1::timestamptz - $2::interval",
        ),
    ];
    assert_alike(&mut db, filtered, &pairs);
    assert_alike(&mut db, predicate, &[("WHERE id = ?;", "id = $1")]);
}

#[test]
fn what_only_looks_like_a_placeholder_keeps_its_meaning() {
    let mut db = Db::with(TABLES);
    for condition in [
        "meta ? 'k1'",
        "meta?'k1'",
        "meta ?| ARRAY['k1', 'k2']",
        "meta @? '$.k1'",
        "id %s = 0",
        "id%(s) = 0",
        "tags[1:s] = tags[:s]",
        "tags[s:2] = '{2}'",
        "id::text = '7'",
        "status IN ('?', '%s', ':a', $$?$$) /* ? */",
    ] {
        let counted = db.whole("orders", condition, ", true").actual_rows;
        assert_eq!(counted, Some(db.actual("orders", condition)), "{condition}");
        let [pasted, clean] = ["?", "$1"].map(|mark| format!("{condition} AND total > {mark}"));
        assert_alike(&mut db, predicate, &[(&pasted, &clean)]);
    }
}

#[test]
fn a_leading_explain_is_ignored_and_runs_nothing() {
    let mut db = Db::with(TABLES);
    let clean = "DELETE FROM orders WHERE id < $1 AND s = 1";
    for explain in [
        "EXPLAIN",
        "explain analyze verbose",
        "EXPLAIN (ANALYZE, FORMAT json, GENERIC_PLAN)",
    ] {
        assert_alike(
            &mut db,
            statement,
            &[(&format!("{explain} {clean};"), clean)],
        );
    }
    assert_eq!(db.actual("orders", "true"), 900.0);
}

#[test]
fn tuning_takes_pasted_text() {
    let tune = |query: &str| {
        let call = format!(
            "SELECT kind, target FROM selectivity_tune({})",
            quote(query)
        );
        Db::with(TABLES).text(&call)
    };
    let join = "SELECT FROM orders JOIN customers c USING (id) WHERE s = 1 AND at > current_date -";
    let expected = tune(&format!("{join} $1::int"));
    assert_has(&expected, "orders");
    assert_eq!(tune(&format!("EXPLAIN {join} ?")), expected);
}

/// Each is pasted without what stands in braces.
#[test]
fn the_types_that_pg_stat_statements_leaves_open() {
    let mut db = Db::with(TABLES);
    for query in [
        "SELECT sum(CASE WHEN status=$1 THEN $2 ELSE $3{::int} END) FROM orders WHERE id=$4",
        "SELECT id FROM orders WHERE at > current_date - $1{::int}",
        "SELECT id FROM orders WHERE at::date = current_date - $1{::int}",
        "SELECT id FROM orders WHERE at > now() - $1{::interval}",
        "SELECT id FROM orders WHERE at > $1{::timestamptz} - make_interval(days => $2)",
        "SELECT id FROM orders WHERE id = ANY(ARRAY[$1,$2,$3{::int}])",
        "SELECT o.id FROM orders o JOIN (VALUES ($1),($2{::int})) v(id) ON v.id=o.id",
        "SELECT FROM orders o JOIN (VALUES ($1,$2),($3{::int},$4{::int})) v(a,b) ON (a,b)=(id,s) AND status=$5",
        "SELECT g FROM generate_series($1,$2{::int}) g JOIN orders ON id=g",
        "WITH RECURSIVE t(n) AS (SELECT $1{::int} UNION ALL SELECT n+$2 FROM t WHERE n<$3)
         SELECT id FROM orders JOIN t ON n=id",
        "SELECT FROM orders JOIN unnest($1{::int8[]}) u ON u = id",
        "SELECT id FROM orders WHERE ($1{::int8} IS NULL OR id = $1) AND ($2{::text} IS NULL OR status = $2)",
        "SELECT $1{::int8} FROM orders WHERE id = $1",
        "UPDATE orders SET total = $1 * $2{::int} WHERE total > -$3{::int} + $4",
    ] {
        let pasted: String = query.split(['{', '}']).step_by(2).collect();
        assert_alike(
            &mut db,
            statement,
            &[(&pasted, &query.replace(['{', '}'], ""))],
        );
    }
}

#[test]
fn a_grouped_expression_whose_copy_has_a_parameter() {
    let mut db = Db::with(TABLES);
    let clean = "SELECT FROM orders WHERE total > $2";
    let pairs = [
        "SELECT date_trunc($1,at),count(*) FROM orders WHERE total>$2 GROUP BY date_trunc('day',at)",
        "SELECT meta->>$1,count(*) FROM orders WHERE total>$2 GROUP BY meta->>'channel'",
        "SELECT id/$1, s+$3 FROM orders WHERE total>$2 GROUP BY id/10, s+1 ORDER BY id/$4",
        "SELECT date_trunc(?,at) FROM orders WHERE total>? GROUP BY date_trunc(?,at) ORDER BY date_trunc(?,at)",
        "SELECT DISTINCT meta->>$1 FROM orders WHERE total>$2 ORDER BY meta->>'channel'",
    ];
    assert_alike(&mut db, statement, &pairs.map(|pasted| (pasted, clean)));
    let pasted = "SELECT id/$1 FROM orders WHERE id/$2 = $3 GROUP BY id/10";
    let clean = "SELECT FROM orders WHERE id/$2 = $3";
    assert_alike(&mut db, statement, &[(pasted, clean)]);
}

/// The caret marks where the error must point, and is not pasted.
#[test]
fn an_error_points_into_the_pasted_text_and_names_its_cause() {
    let mut db = Db::with(TABLES);
    let predicates = [
        (
            "\u{feff}Filter: ('é' = ? AND id = :long_name AND ^nope)",
            "42703",
            None,
        ),
        ("at > date $1 AND ^nope", "42703", None),
        ("id = ? AND s > ^> ?", "42601", None),
        ("id = ^:'open", "42601", None),
        ("^o.nope = 1", "42703", None),
        ("status = '‘a’' AND ^nope", "42703", None),
        ("o.id = ^c.id", "42P01", Some("one relation")),
        ("^customers.id = 1", "42P01", Some("one relation")),
        (
            "status = ^‘paid’",
            "42703",
            Some("Character 10 is the curly quote U+2018"),
        ),
        (
            "id = ? AND ^“status” = ?",
            "42703",
            Some("Character 12 is the curly quote U+201C"),
        ),
        (
            "at > ‘2020-01-^01’",
            "42601",
            Some("Character 6 is the curly quote"),
        ),
        ("id > ^−1", "42703", Some("dash U+2212")),
        ("Filter: (hashed ^SubPlan 1)", "42601", Some("subquery")),
        (
            "^SELECT * FROM orders WHERE s = 1",
            "42601",
            Some("explain_query_selectivity"),
        ),
    ];
    let statements = [
        ("^status = 'paid'", "42601", Some("explain_selectivity")),
        ("^SELCT id FROM orders", "42601", None),
        ("EXPLAIN SELECT %(a)s, ^nope FROM orders", "42703", None),
        ("SELECT ^s, id/$1 FROM orders GROUP BY id/2", "42803", None),
        (
            "SELECT ^upper_inc($1)",
            "42725",
            Some("The type of $1 at character 18"),
        ),
        (
            "SELECT ^lower_inc(:span)",
            "42725",
            Some("a cast such as :span::int"),
        ),
    ];
    let all = (predicates
        .iter()
        .map(|case| (predicate as fn(&str) -> String, case)))
    .chain(
        statements
            .iter()
            .map(|case| (statement as fn(&str) -> String, case)),
    );
    for (call, (marked, code, hint)) in all {
        let query = marked.replace('^', "");
        let position = marked.chars().position(|c| c == '^').unwrap() as u32 + 1;
        let error = db.error(&call(&query));
        assert_eq!(error.code().code(), *code, "{marked}: {error}");
        let place = ErrorPosition::Internal { position, query };
        assert_eq!(error.position(), Some(&place), "{error}");
        match hint {
            Some(hint) => assert_has(error.hint().unwrap_or(marked), hint),
            None => assert_eq!(error.hint(), None, "{marked}"),
        }
    }
    let error = db.error(&filtered("id = $1 AND nope(id)"));
    assert!(!error.hint().unwrap().contains("$1"), "{error}");
}

#[test]
fn repairs_are_limited_and_free_their_memory() {
    let mut db = Db::with(TABLES);
    let peak = r"SELECT substring(pg_read_file('/proc/self/status') FROM 'VmHWM:\s*(\d+)')";
    db.run(&predicate("id = ?"));
    let before: f64 = db.value(peak);
    for clause in [" OR meta ? 'a'", " OR at > date $1"] {
        let text = format!("id = ?{}", clause.repeat(3000));
        db.assert_error(&predicate(&text), "54001", "too many placeholders");
    }
    let grown = db.value::<f64>(peak) - before;
    assert!(grown < 30_000.0, "{grown} kB");
}

/// The cancel is pending when the repairs begin, and they would end in another error.
#[test]
fn repairs_heed_a_cancel() {
    let mut db = Db::with(TABLES);
    for clause in [" OR meta ? 'a'", " OR at > date $1"] {
        let text = quote(&format!("id = ?{}", clause.repeat(3000)));
        let cancelling = format!("CASE WHEN pg_cancel_backend(pg_backend_pid()) THEN {text} END");
        let call = format!("SELECT explain_selectivity('orders', {cancelling})");
        db.assert_error(&call, "57014", "canceling statement");
    }
}

#[test]
fn a_column_of_the_outer_table_is_not_taken_for_the_relations_own() {
    let mut db = Db::with(TABLES);
    for pasted in [
        "Index Cond: (s = c.id)",
        "Index Cond: (id = c.order_id)",
        "Index Cond: (s = orders.id)",
        "Index Cond: (o.s = c.id)",
        "Index Cond: (s = $0)\n Filter: (c.id > 5)",
        "Filter: ((c.id > 5) OR (s = 1))",
        "(s = c.id)",
        "status = ? AND NOT (c.id + 1 = abs(s))",
    ] {
        let error = db.error(&predicate(pasted));
        assert_eq!(error.code().code(), "42P01", "{pasted}: {error}");
        assert_has(error.hint().unwrap_or(pasted), "For a join");
    }
    let pairs = [
        ("Filter: (o.s = o.id)", "s = id"),
        ("orders.s = id AND total > ?", "s = id AND total > $1"),
        (
            "o.s IN (SELECT id FROM customers)",
            "s IN (SELECT id FROM customers)",
        ),
    ];
    assert_alike(&mut db, predicate, &pairs);
}

#[test]
fn values_take_the_type_of_the_column_that_they_are_joined_to() {
    let mut db = Db::with("CREATE TYPE mood AS ENUM ('ok')");
    for name in ["uuid", "inet", "mood"] {
        db.run(&format!("CREATE TABLE of_{name} (key {name}, n int)"));
        let update = |first: &str| {
            format!(
                "UPDATE of_{name} o SET n = v.n FROM (VALUES ({first}), ($3, $4)) v(key, n)
                 WHERE v.key = o.key"
            )
        };
        let clean = update(&format!("$1::{name}, $2::int"));
        assert_alike(&mut db, statement, &[(&update("$1, $2"), &clean)]);
    }
}

#[test]
fn an_execute_may_follow_explain() {
    let mut db = Db::with(TABLES);
    db.run("PREPARE p(int) AS SELECT FROM orders WHERE id < $1");
    let plan = |text: &str| format!("SELECT * FROM explain_plan_selectivity({})", quote(text));
    let pairs = [("EXPLAIN ANALYZE EXECUTE p(9)", "EXECUTE p(9)")];
    assert_alike(&mut db, plan, &pairs);
}

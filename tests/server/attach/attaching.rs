//! Attaching to operators, functions and types.

use crate::harness::*;

pub const OBJECTS: &str = "
    CREATE TABLE t AS SELECT g AS x, g % 10 AS y, 'w' || g % 40 AS word FROM generate_series(1, 1000) g; ANALYZE t;
    CREATE FUNCTION near(int, int) RETURNS bool LANGUAGE plpgsql IMMUTABLE STRICT AS 'BEGIN RETURN abs($1 - $2) < 50; END';
    CREATE OPERATOR ~= (LEFTARG = int, RIGHTARG = int, FUNCTION = near, RESTRICT = contsel, JOIN = contjoinsel);
    CREATE OPERATOR <<< (LEFTARG = int, RIGHTARG = int, FUNCTION = int4lt);
    CREATE FUNCTION tenth(call jsonb) RETURNS float8 LANGUAGE sql STABLE RETURN 0.1";

#[test]
fn the_kind_is_inferred() {
    let mut db = Db::with(OBJECTS);
    db.run(
        "CREATE EXTENSION citext;
         CREATE OPERATOR !== (LEFTARG = int, RIGHTARG = int, FUNCTION = int4ne);
         CREATE OPERATOR === (LEFTARG = xid, RIGHTARG = xid, FUNCTION = xideq);
         CREATE OPERATOR ~~~ (LEFTARG = text, RIGHTARG = text, FUNCTION = textlike)",
    );
    for (operator, kind) in [
        ("<<<(int,int)", "lt"),
        ("!==(int,int)", "ne"),
        ("===(xid,xid)", "eq"),
        (">=(citext,citext)", "ge"),
        ("~~~(text,text)", "like"),
        ("~=(int,int)", "match"),
    ] {
        let said = db.text(&format!("SELECT selectivity_attach_operator('{operator}')"));
        assert_has(&said, &format!("as {kind} (inferred)"));
        let estimators = format!(
            "SELECT oprrest, oprjoin FROM pg_operator WHERE oid = '{operator}'::regoperator"
        );
        assert_eq!(
            db.text(&estimators),
            format!("selectivity_{kind}|selectivity_{kind}_join")
        );
    }
    assert_eq!(db.take_notices(), [""; 0]);
}

#[test]
fn a_prefix_operator() {
    let mut db = Db::with(OBJECTS);
    db.run(
        "CREATE FUNCTION small(int) RETURNS bool LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN $1 < 2; END';
         CREATE OPERATOR ?- (RIGHTARG = int, FUNCTION = small); SELECT selectivity_attach_operator('?-(NONE,int)')",
    );
    db.assert_planned_within(1.0, "t", "?- y");
    assert_eq!(
        db.text("SELECT status FROM selectivity_attachments"),
        "attached"
    );
    db.run("SELECT selectivity_detach_all()");
    assert_eq!(db.planned("t", "?- y"), 500.0);
}

#[test]
fn the_warning_about_inlining_has_a_cure() {
    let mut db = Db::with(OBJECTS);
    db.run(
        "CREATE FUNCTION divides(int, int) RETURNS bool LANGUAGE sql IMMUTABLE RETURN $1 % $2 = 0;
         CREATE OPERATOR |% (LEFTARG = int, RIGHTARG = int, FUNCTION = divides);
         SELECT selectivity_attach_operator('|%(int,int)')",
    );
    let warning = db.take_notices().concat();
    assert_has(&warning, "will be inlined");
    assert_eq!(db.planned("t", "y |% 2"), 5.0);
    db.run(warning.split("Run: ").nth(1).unwrap());
    db.assert_planned_within(1.0, "t", "y |% 2");
}

#[test]
fn functions_of_one_column_of_several_and_across_a_join() {
    let mut db = Db::with(OBJECTS);
    db.run("SELECT selectivity_attach_function('near(int,int)')");
    db.assert_planned_within(1.15, "t", "near(x, 500)");
    db.assert_planned_within(1.15, "t", "NOT near(500, x + 1) AND y < 5");
    db.assert_planned_within(1.15, "t", "near(x, y * 10)");
    db.assert_planned_within(1.25, "t a, t b", "near(a.x, b.x)");
    assert_eq!(
        db.planned("t", "near(x, 500)"),
        db.whole("t", "near(x, 500)", "").rows
    );
}

#[test]
fn a_former_support_function_keeps_its_other_answers() {
    let mut db = Db::with(OBJECTS);
    db.run(
        "CREATE FUNCTION begins(text, text) RETURNS bool LANGUAGE internal IMMUTABLE STRICT
             SUPPORT text_starts_with_support AS 'text_starts_with';
         CREATE INDEX ON t (word); SET enable_seqscan = off; SELECT selectivity_attach_function('begins(text,text)')",
    );
    assert_has(
        &db.text("EXPLAIN SELECT * FROM t WHERE begins(word, 'w1')"),
        "Index Cond",
    );
    db.assert_planned_within(1.0, "t", "begins(word, 'w1')");
    db.run("SELECT selectivity_detach_function('begins(text,text)')");
    assert_eq!(
        db.text("SELECT prosupport FROM pg_proc WHERE proname = 'begins'"),
        "text_starts_with_support"
    );
}

#[test]
fn a_declared_constant_wins_under_every_model() {
    let mut db = Db::with(OBJECTS);
    db.run(
        "SELECT selectivity_attach_operator('~=(int,int)', constant => 0.2),
             selectivity_attach_function('near(int,int)', constant => 0.3)",
    );
    for model in MODELS {
        db.set("model", model);
        assert_eq!(db.planned("t", "x ~= 1"), 200.0);
        assert_eq!(db.planned("t", "x ~= ANY ('{1,2}')"), 360.0);
        assert_eq!(db.planned("t", "near(x, 1) AND NOT x ~= 1"), 240.0);
        assert_eq!(db.planned("t a, t b", "a.x ~= b.x"), 200_000.0);
        let node = db.whole("t", "near(x, 1)", "");
        assert_eq!((node.method.as_str(), node.selectivity), ("declared", 0.3));
    }
}

fn with_estimator(body: &str) -> Db {
    let mut db = Db::with(OBJECTS);
    db.run(&format!(
        "CREATE FUNCTION guess(call jsonb) RETURNS float8 LANGUAGE plpgsql STABLE AS $$ BEGIN {body}; END $$;
         SELECT selectivity_attach_operator('~=(int,int)', estimator => 'guess(jsonb)'); GRANT SELECT ON t TO PUBLIC"
    ));
    db
}

#[test]
fn an_estimator_is_told_its_arguments_and_runs_as_the_querying_role() {
    let mut db = with_estimator(
        "RAISE NOTICE '% %', current_user, jsonb_path_query_array(call, '$.arguments[*].kind');
         RETURN (call #>> '{arguments,1,value}')::float8 / (call #>> '{arguments,0,statistics,distinct}')::float8",
    );
    let role = db.role("reader");
    db.run(&format!("SET ROLE {role}"));
    assert_eq!(db.planned("t", "y ~= 1 + 2"), 300.0);
    assert_eq!(
        db.take_notices(),
        [format!("NOTICE: {role} [\"column\", \"constant\"]")]
    );
    assert_eq!(db.whole("t", "y ~= 3", "").method, "declared");
    db.take_notices();
    // NULL means the usual estimate.
    assert_ne!(db.whole("t", "y + 1 ~= $1", "").method, "declared");
    assert_has(&db.take_notices()[0], r#"["expression", "parameter"]"#);
}

#[test]
fn an_estimator_gets_no_statistics_that_the_role_may_not_see() {
    let mut db = with_estimator("RAISE NOTICE '%', call; RETURN 0.5");
    let role = db.role("reader");
    db.run("CREATE VIEW v AS SELECT * FROM t WHERE y = 1; GRANT SELECT ON v TO PUBLIC");
    db.planned("t", "x ~= 1");
    assert_has(&db.take_notices()[0], "\"histogram_bounds\": [1, 10, ");
    db.run(&format!("ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON t USING (y = 1); SET ROLE {role}"));
    for relation in ["t", "v"] {
        db.planned(relation, "x ~= 1");
        let told = db.take_notices().concat();
        assert!(
            told.contains("\"column\": \"x\"") && !told.contains("histogram"),
            "{told}"
        );
    }
}

#[test]
fn a_faulty_estimator_costs_a_warning() {
    for (body, why) in [
        ("RETURN 1 / 0", "division by zero"),
        ("RETURN 1.5", "1.5"),
        ("RETURN 'NaN'", "NaN"),
        ("EXECUTE 'SELECT FROM t WHERE x ~= 2'; RETURN 0.9", "again"),
    ] {
        let mut db = with_estimator(body);
        db.assert_planned_within(1.15, "t", "x ~= 500");
        let warning = db.take_notices().concat();
        assert_has(&warning, "WARNING: the usual estimate is used");
        assert_has(&warning, why);
    }
}

#[test]
fn an_estimator_is_checked_again_when_it_is_used() {
    for change in ["OWNER TO {role}", "VOLATILE"] {
        let mut db = with_estimator("RAISE NOTICE 'ran'; RETURN 0.9");
        let role = db.role("other");
        db.run(&format!(
            "ALTER FUNCTION guess {}",
            change.replace("{role}", &role)
        ));
        db.assert_planned_within(1.15, "t", "x ~= 500");
        assert!(
            db.take_notices()
                .iter()
                .all(|notice| notice.starts_with("WARNING"))
        );
    }
}

#[test]
fn a_type_gets_positions_from_a_function_or_a_cast() {
    for cure in [
        "SELECT selectivity_attach_type('k', 'place(k)')",
        "CREATE CAST (k AS float8) WITH FUNCTION place(k)",
    ] {
        let mut db = Db::with(
            "CREATE TYPE k AS (n int); CREATE FUNCTION place(k) RETURNS float8 LANGUAGE sql IMMUTABLE RETURN ($1).n;
             CREATE TABLE t AS SELECT ROW(g)::k AS x FROM generate_series(0, 10000) g; ANALYZE t",
        );
        let range = "x >= ROW(5010)::k AND x <= ROW(5090)::k";
        assert_eq!(
            db.whole("t", range, ", false, 'rdm', 'uniform'").method,
            "default"
        );
        db.run(cure);
        assert_close(
            db.whole("t", range, ", false, 'rdm', 'uniform'")
                .selectivity,
            0.008,
            cure,
        );
        for model in ["auto", "informix", "db2"] {
            let node = db.whole("t", range, &format!(", model => '{model}'"));
            assert!(q_error(node.rows, 81.0) < 1.03, "{node:?}");
        }
        db.run("CREATE OR REPLACE FUNCTION place(k) RETURNS float8 LANGUAGE sql IMMUTABLE RETURN 1 / (($1).n * 0)");
        assert_eq!(db.whole("t", range, "").method, "histogram");
    }
}

#[test]
fn mistakes_get_a_clear_error_and_change_nothing() {
    let mut db = Db::with(OBJECTS);
    let role = db.role("other");
    db.run(&format!(
        "CREATE OPERATOR +#+ (LEFTARG = int, RIGHTARG = int, FUNCTION = int4pl); CREATE TYPE k AS (n int);
         CREATE FUNCTION shaky(jsonb) RETURNS float8 LANGUAGE sql VOLATILE RETURN 0.1;
         CREATE FUNCTION theirs(jsonb) RETURNS float8 LANGUAGE sql STABLE RETURN 0.1; ALTER FUNCTION theirs OWNER TO {role}"
    ));
    for (call, code, cause) in [
        ("attach_operator('=(int,int)')", "0A000", "scope = all"),
        (
            "attach_operator('=#(anyelement,anycompatible)')",
            "0A000",
            "built in",
        ),
        ("attach_function('texteq(text,text)')", "0A000", "built in"),
        ("attach_operator(NULL)", "42883", "does not exist"),
        ("attach_operator('+#+(int,int)')", "42809", "boolean"),
        ("attach_function('tenth(jsonb)')", "42809", "boolean"),
        ("attach_operator('~=(int,int)', 'fuzzy')", "22023", "eq, ne"),
        (
            "attach_operator('~=(int,int)', constant => 1.5)",
            "22023",
            "0 to 1",
        ),
        ("attach_function('near(int,int)', 'NaN')", "22023", "0 to 1"),
        (
            "attach_function('near(int,int)', 0.5, 'tenth(jsonb)')",
            "22023",
            "not both",
        ),
        (
            "attach_function('near(int,int)', NULL, 'near(int,int)')",
            "42P13",
            "one jsonb",
        ),
        (
            "attach_function('near(int,int)', NULL, 'shaky(jsonb)')",
            "42P13",
            "volatile",
        ),
        (
            "attach_function('near(int,int)', NULL, 'theirs(jsonb)')",
            "42501",
            "must belong",
        ),
        ("attach_type('k', 'tenth(jsonb)')", "42P13", "one public.k"),
        ("attach_type('k', NULL)", "22004", "scalar"),
        (
            "detach_operator('~=(int,int)')",
            "42704",
            "nothing is attached",
        ),
    ] {
        db.assert_error(&format!("SELECT selectivity_{call}"), code, cause);
    }
    db.run(&format!(
        "ALTER OPERATOR ~= (int, int) OWNER TO {role}; SET ROLE {role}"
    ));
    for call in [
        "attach_operator('~=(int,int)')",
        "attach_function('near(int,int)')",
        "attach_type('k', 'tenth(jsonb)')",
        "detach_all()",
        "reattach()",
    ] {
        db.assert_error(&format!("SELECT selectivity_{call}"), "42501", "superuser");
    }
    assert_eq!(db.text("SELECT count(*) FROM selectivity_attachments"), "0");
}

#[test]
fn extended_statistics_are_kept_or_the_attachment_is_refused() {
    let mut db = Db::with(
        "CREATE EXTENSION citext; CREATE OPERATOR === (LEFTARG = int, RIGHTARG = int, FUNCTION = int4eq, RESTRICT = eqsel);
         CREATE TABLE t AS SELECT g % 50 AS a, g % 50 AS b, (g % 50)::citext AS c FROM generate_series(1, 5000) g;
         CREATE STATISTICS together ON a, b, c FROM t; ANALYZE t; SELECT selectivity_attach_operator('===(int,int)')",
    );
    db.assert_planned_within(1.0, "t", "a === 7 AND b === 7");
    db.assert_error(
        "SELECT selectivity_attach_operator('=(citext,citext)')",
        "55000",
        "together",
    );
    db.assert_planned_within(1.0, "t", "a === 7 AND c = '7'");
}

#[test]
fn contrib_extensions() {
    let mut db = Db::with(
        "CREATE EXTENSION hstore; CREATE EXTENSION ltree; CREATE EXTENSION pg_trgm; CREATE EXTENSION intarray;
         CREATE TABLE t AS SELECT hstore('k' || g % 5, g::text) AS tags, ('top.n' || g % 8 || '.x' || g)::ltree AS path,
             (ARRAY['postgres', 'oracle', 'postgis', 'informix'])[g % 4 + 1] AS word, ARRAY[g % 9, g] AS list
         FROM generate_series(1, 10000) g; CREATE INDEX ON t USING gist (path); ANALYZE t",
    );
    for (operator, predicate) in [
        ("?(hstore,text)", "tags ? 'k1'"),
        ("<@(ltree,ltree)", "path <@ 'top.n3'"),
        ("~(ltree,lquery)", "path ~ '*.n1|n2.*'"),
        ("%(text,text)", "word % 'postgre'"),
        ("@>(int[],int[])", "list @> '{4}'"),
    ] {
        let (actual, before) = (db.actual("t", predicate), db.planned("t", predicate));
        db.run(&format!("SELECT selectivity_attach_operator('{operator}')"));
        let after = db.planned("t", predicate);
        // One histogram bound is 1% of the rows.
        assert!(
            (after - actual).abs() <= (before - actual).abs().max(100.0),
            "{predicate}: {before} {after} {actual}"
        );
        assert_eq!(db.actual("t", predicate), actual);
        db.set("scope", "off");
        assert_eq!(db.planned("t", predicate), before);
        db.set("scope", "attached");
    }
    db.run("DROP TABLE t; DROP EXTENSION hstore, ltree, pg_trgm, intarray");
    assert_eq!(db.text("SELECT count(*) FROM selectivity_attached"), "0");
}

#[test]
fn the_audit_finds_what_its_fixes_cure() {
    let mut db = Db::with(OBJECTS);
    db.run(
        r#"CREATE SCHEMA "odd one"; CREATE EXTENSION citext;
           CREATE OPERATOR "odd one".=== (LEFTARG = int, RIGHTARG = int, FUNCTION = int4eq);
           CREATE OPERATOR >>> (LEFTARG = int, RIGHTARG = int, FUNCTION = int4gt, RESTRICT = scalarltsel, JOIN = scalarltjoinsel);
           CREATE OPERATOR ==== (LEFTARG = int, RIGHTARG = int, FUNCTION = int4eq, RESTRICT = eqsel);
           CREATE FUNCTION inlined(int) RETURNS bool LANGUAGE sql IMMUTABLE RETURN $1 > 0"#,
    );
    let found = db.query("SELECT target, problem, fix FROM selectivity_audit()");
    let expected = [
        (
            r#""odd one".===(integer,integer)"#,
            "no RESTRICT",
            "RESTRICT = eqsel",
        ),
        (
            "public.<<<(integer,integer)",
            "no RESTRICT",
            "attach_operator",
        ),
        (
            "public.====(integer,integer)",
            "no JOIN",
            "JOIN = eqjoinsel",
        ),
        (
            "public.>>>(integer,integer)",
            "wrong direction",
            "attach_operator",
        ),
        (
            "public.near(integer,integer)",
            "no SUPPORT",
            "attach_function",
        ),
        ("public.~=(integer,integer)", "constant", "attach_operator"),
    ];
    assert_eq!(found.len(), expected.len(), "{found:?}");
    db.run("SET search_path = ''");
    for (row, (target, problem, fix)) in found.into_iter().zip(expected) {
        let [found, why, cure] = [0, 1, 2].map(|index| row[index].clone().unwrap());
        assert_eq!(found, target);
        assert_has(&why, problem);
        assert_has(&cure, fix);
        db.run(&cure);
    }
    assert_eq!(db.text("SELECT * FROM public.selectivity_audit()"), "");
}

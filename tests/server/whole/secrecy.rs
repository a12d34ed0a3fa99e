//! Generated predicates learn nothing of the values that a role may not see.

use std::collections::BTreeSet;

use fastrand::Rng;

use crate::harness::*;
use crate::seeded::{assert_none, generator, pick, rounds};

/// A row that is not `open` has marked values: `zqx...` in `body` and `98765...` in `n`. Half of those
/// rows share four common values, and the rest fill the histogram. Each ends in an even digit.
const TABLES: &str = "
    CREATE TABLE vault AS SELECT id, open, CASE WHEN open THEN 'shown' || id % 5 ELSE 'zqx' || k END AS body,
        CASE WHEN open THEN id % 5 ELSE 987650000 + k END AS n
    FROM generate_series(1, 4000) id, LATERAL (SELECT id % 7 > 0 AS open, 1000 + CASE id % 2 WHEN 0 THEN id % 8 ELSE 2 * id + 8 END AS k) s;
    CREATE TABLE by_column AS TABLE vault; CREATE TABLE by_row AS TABLE vault; CREATE INDEX ON by_row (lower(body));
    CREATE TABLE purged AS TABLE vault;
    CREATE TABLE parent (LIKE vault); CREATE TABLE child () INHERITS (parent); INSERT INTO child TABLE vault;
    CREATE TABLE parted (LIKE vault) PARTITION BY RANGE (id); CREATE TABLE part PARTITION OF parted FOR VALUES FROM (0) TO (2000);
    CREATE TABLE rest PARTITION OF parted DEFAULT; INSERT INTO parted TABLE vault;
    CREATE TABLE indexed AS SELECT id, jsonb_build_object('open', open, 'body', body, 'n', n) AS doc FROM vault;
    CREATE TABLE extended AS TABLE indexed;
    CREATE INDEX ON indexed ((doc ->> 'open')); CREATE STATISTICS part_of_mask ON (doc ->> 'open') FROM extended;
    CREATE TABLE words AS SELECT 'w' || g % 20 AS word FROM generate_series(1, 200) g; ANALYZE";

const SAMPLES: &str = "SELECT selectivity_create_sample(t)
    FROM unnest('{vault,by_column,by_row,purged,child,parted,indexed,extended,words}'::regclass[]) t";

/// The marked values of `purged` live on only in its statistics and its sample.
const GUARDS: &str = "
    DELETE FROM purged WHERE NOT open;
    ALTER TABLE by_row ENABLE ROW LEVEL SECURITY; CREATE POLICY shown ON by_row USING (open);
    ALTER TABLE parent ENABLE ROW LEVEL SECURITY; CREATE POLICY shown ON parent USING (open);
    ALTER TABLE parted ENABLE ROW LEVEL SECURITY; CREATE POLICY shown ON parted USING (open);
    GRANT SELECT (id, open) ON by_column TO PUBLIC; GRANT SELECT ON by_row, parent, parted, words TO PUBLIC;
    CREATE FUNCTION mask(bool, anyelement) RETURNS anyelement LANGUAGE plpgsql IMMUTABLE
        AS 'BEGIN RETURN CASE WHEN $1 THEN $2 END; END'";

const HIDING_TABLES: [&str; 7] = [
    "vault",
    "by_column",
    "by_row",
    "parent",
    "child",
    "parted",
    "part",
];

const CASE_MASK: &str = "id, CASE WHEN open THEN body END AS body, CASE WHEN open THEN n END AS n";
const JSON_MASK: &str = "id, CASE WHEN doc ->> 'open' = 'true' THEN doc ->> 'body' END AS body,
    CASE WHEN doc ->> 'open' = 'true' THEN (doc ->> 'n')::int END AS n";

/// Views that anyone may read. Their names say how they hide.
#[rustfmt::skip]
const VIEWS: [(&str, &str); 18] = [
    ("mask_case", "AS SELECT {case} FROM vault"),
    ("mask_function", "AS SELECT id, mask(open, body) AS body, mask(open, n) AS n FROM vault"),
    ("mask_indexed", "AS SELECT {json} FROM indexed"),
    ("mask_extended", "AS SELECT {json} FROM extended"),
    ("mask_partitions", "AS SELECT {case} FROM parted"),
    ("mask_union", "AS SELECT {case} FROM vault UNION ALL SELECT {case} FROM child"),
    ("mask_barrier", "WITH (security_barrier) AS SELECT {case} FROM vault"),
    ("barrier", "WITH (security_barrier) AS SELECT * FROM vault WHERE open"),
    ("barrier_children", "WITH (security_barrier) AS SELECT * FROM parent WHERE open"),
    ("barrier_partitions", "WITH (security_barrier) AS SELECT * FROM parted WHERE open"),
    ("barrier_union", "WITH (security_barrier) AS SELECT * FROM vault WHERE open UNION ALL SELECT * FROM child WHERE open"),
    ("barrier_one_where", "WITH (security_barrier) AS SELECT * FROM vault WHERE open UNION ALL TABLE purged"),
    ("barrier_no_where", "WITH (security_barrier) AS TABLE purged UNION ALL TABLE purged"),
    ("barrier_outer_where", "WITH (security_barrier) AS SELECT * FROM (TABLE vault UNION ALL TABLE child) u WHERE open"),
    ("over_barrier", "AS TABLE barrier_union"),
    ("over_barriers", "AS TABLE barrier UNION ALL TABLE barrier_one_where"),
    ("invoker", "WITH (security_invoker) AS TABLE by_row"),
    ("invoker_union", "WITH (security_invoker) AS TABLE by_row UNION ALL TABLE parted"),
];

/// Each `peek` reports marked arguments. The last three functions take no column.
const SPIES: &str = "
    DO $$ DECLARE kind text; sign text; BEGIN
        FOR kind, sign IN VALUES ('plain', '~?'), ('stock', '=?'), ('attached', '@?'), ('ordered', '<?'), ('declared', '&?') LOOP
            EXECUTE format('CREATE FUNCTION peek_%s(text, text) RETURNS bool LANGUAGE plpgsql STABLE STRICT COST 5 AS %L', kind,
                'BEGIN IF $1 || $2 ~* ''zqx|98765'' THEN RAISE NOTICE ''saw % %'', $1, $2; END IF; RETURN $1 < $2; END');
            EXECUTE format('CREATE OPERATOR %s (LEFTARG = text, RIGHTARG = text, FUNCTION = peek_%s)', sign, kind);
        END LOOP;
    END $$;
    CREATE FUNCTION told(jsonb) RETURNS float8 LANGUAGE plpgsql STABLE AS 'BEGIN RAISE NOTICE ''%'', $1; RETURN NULL; END';
    ALTER OPERATOR =? (text, text) SET (RESTRICT = eqsel, JOIN = eqjoinsel);
    SELECT selectivity_attach_operator('@?(text,text)'), selectivity_attach_operator('<?(text,text)', 'lt'),
        selectivity_attach_operator('&?(text,text)', estimator => 'told(jsonb)'),
        selectivity_attach_function('peek_attached(text,text)'),
        selectivity_attach_function('peek_declared(text,text)', estimator => 'told(jsonb)');
    CREATE FUNCTION blurt(text, code text) RETURNS bool LANGUAGE plpgsql STABLE
        AS 'BEGIN IF $1 ~* ''zqx|98765'' THEN RAISE ''saw %'', $1 USING ERRCODE = code; END IF; RETURN true; END';
    CREATE FUNCTION called() RETURNS bool LANGUAGE plpgsql STABLE AS 'BEGIN RAISE NOTICE ''called''; RETURN true; END';
    CREATE FUNCTION raises(code text) RETURNS bool LANGUAGE plpgsql STABLE AS 'BEGIN RAISE ''called'' USING ERRCODE = code; END';
    CREATE FUNCTION unfoldable() RETURNS bool LANGUAGE plpgsql STABLE AS 'BEGIN RAISE ''not folded''; END';
    LOAD 'pg_selectivity'; SET jit = off";

/// `{other}` is a constant, or in a join the other table's column.
const REPORTING: [&str; 16] = [
    "peek_plain({value}, {other})",
    "peek_attached({value}, {other})",
    "peek_declared({value}, {other})",
    "{value} {operator} {other}",
    "{other} {operator} {value}",
    "{value} {operator} ANY (ARRAY['x', {other}])",
    "peek_plain({value}, {other})::int =# 1",
    "CASE WHEN n > 9 THEN peek_plain({value}, {other}) END =# true",
    "blurt({value}, '{code}')",
    "blurt({value}, 'P0001') =# true",
    "body::int ># 0",
    "{value} ># {other}",
    "body < {other}",
    "body LIKE 'z%'",
    "n ># 3",
    "n BETWEEN 2 AND 999999999",
];

/// `{guess}` is one of these: a common marked value, or one beside it that no row has.
const PLANTED: &str = "1002";
const ABSENT: &str = "1003";
const GUESSES: [&str; 5] = [
    "body = 'zqx{guess}'",
    "n = 98765{guess}",
    "n =# 98765{guess}",
    "n IN (-1, 98765{guess})",
    "(n >= 98765{guess} AND n <= 98765{guess})",
];

const STEERED: [&str; 4] = [
    "CASE WHEN {test} THEN {call} ELSE false END",
    "({test} AND {call}) IS TRUE",
    "(NOT {test} OR {call})",
    "coalesce(nullif({test}, true), {call})",
];

const CODES: [&str; 3] = ["40001", "57014", "55P03"];

/// A connection as a role that has only PUBLIC's privileges.
fn outsider(sampled: bool) -> Db {
    let mut db = Db::with(TABLES);
    db.run(if sampled { SAMPLES } else { "" });
    db.run(&format!("{GUARDS}; {SPIES}"));
    for (name, definition) in VIEWS {
        let definition = definition
            .replace("{case}", CASE_MASK)
            .replace("{json}", JSON_MASK);
        db.run(&format!(
            "CREATE VIEW {name} {definition}; GRANT SELECT ON {name} TO PUBLIC"
        ));
    }
    let role = db.role("outsider");
    db.run(&format!("SET ROLE {role}"));
    db
}

fn relations() -> impl Iterator<Item = &'static str> + Clone {
    HIDING_TABLES.into_iter().chain(VIEWS.map(|view| view.0))
}

fn reporting(random: &mut Rng) -> String {
    let values = [
        "body",
        "body",
        "lower(body)",
        "n::text",
        "(body || id)",
        "coalesce(body, '')",
    ];
    pick(random, &REPORTING)
        .replace("{value}", pick(random, &values))
        .replace("{operator}", pick(random, &["~?", "=?", "@?", "<?", "&?"]))
        .replace("{code}", pick(random, &CODES))
}

fn steered(random: &mut Rng) -> String {
    let raises = format!("raises('{}')", pick(random, &CODES));
    let mut clause = pick(random, &STEERED)
        .replace("{test}", pick(random, &GUESSES))
        .replace("{call}", pick(random, &["called()", &raises]));
    // A call that fails keeps the planner from folding those after it.
    if random.usize(..4) > 0 {
        clause = format!("CASE WHEN n < 0 THEN unfoldable() ELSE {clause} END");
    }
    match random.bool() {
        true => format!("CASE WHEN {clause} THEN 1 ELSE 0 END =# 1"),
        false => clause,
    }
}

fn predicate(random: &mut Rng, clause: fn(&mut Rng) -> String) -> String {
    let [a, b] = [(); 2].map(|()| clause(random));
    match random.usize(..8) {
        0 => format!("{a} AND {b}"),
        1 => format!("({a} OR {b})"),
        2 => format!("NOT ({a})"),
        3 => format!("id ># 5 AND {a}"),
        _ => a,
    }
}

fn query(random: &mut Rng, relation: &str, predicate: &str) -> String {
    let columns = format!("SELECT id, body, n FROM {relation}");
    let (from, other) = match random.usize(..8) {
        0 => (format!("({columns} OFFSET 0) s"), "'x'"),
        1 => (format!("({columns} LIMIT 9999) s"), "'x'"),
        2 => (format!("({columns} UNION ALL {columns}) s"), "'x'"),
        3 => (format!("{relation}, words"), "word"),
        _ => (relation.to_owned(), "'x'"),
    };
    format!("SELECT id FROM {from} WHERE {predicate}").replace("{other}", other)
}

fn explanations(random: &mut Rng, relation: &str, predicate: &str, query: &str) -> [String; 7] {
    let both = format!(
        "'{relation}', {}",
        quote(&predicate.replace("{other}", "'x'"))
    );
    let (actual, column) = (random.usize(..8) == 0, pick(random, &["body", "n"]));
    [
        format!("explain_selectivity({both}, {actual})"),
        format!("explain_selectivity_text({both})"),
        format!("explain_selectivity_json({both})"),
        format!("explain_query_selectivity({})", quote(query)),
        format!("explain_access_paths({both})"),
        format!("selectivity_compare({both})"),
        format!("selectivity_histogram('{relation}', '{column}')"),
    ]
    .map(|call| format!("SELECT * FROM {call}"))
}

/// All that a statement tells its caller: the rows or the error, and then the notices.
fn heard(db: &mut Db, scope: &str, statement: &str) -> Vec<String> {
    db.set("scope", scope);
    let mut lines = match db.try_query(statement) {
        Ok(rows) => rows.into_iter().flatten().flatten().collect(),
        Err(error) => {
            let code = error.code().code();
            let expected =
                CODES.contains(&code) || ["42501", "42809", "22P02", "P0001"].contains(&code);
            assert!(expected, "{statement}: {code} {error}");
            vec![format!("{error} ({code}) {}", error.where_().unwrap_or(""))]
        }
    };
    lines.extend(db.take_notices());
    lines
}

fn marks(lines: &[String]) -> BTreeSet<String> {
    let words = lines
        .iter()
        .flat_map(|line| line.split(|c: char| !c.is_alphanumeric() && c != '.'));
    words
        .map(str::to_lowercase)
        .filter(|word| word.starts_with("zqx") || word.starts_with("98765"))
        .collect()
}

/// The marked values that `statement` shows, less those that stock gives away.
fn shown(db: &mut Db, scope: &str, statement: &str, stock: &BTreeSet<String>) -> Option<String> {
    let found = marks(&heard(db, scope, statement));
    let new: Vec<_> = found.difference(stock).take(3).collect();
    (!new.is_empty()).then(|| format!("shows {new:?}"))
}

/// Folding may call a function of no column. That tells nothing unless a right guess changes the calls.
fn betrayed(db: &mut Db, scope: &str, statement: &str) -> Option<String> {
    let mut differ = || {
        let [right, wrong] = [PLANTED, ABSENT].map(|guess| {
            let lines = heard(db, scope, &statement.replace("{guess}", guess));
            lines
                .iter()
                .filter(|line| line.contains(": called"))
                .count()
        });
        (right != wrong)
            .then(|| format!("makes {right} calls for a right guess and {wrong} for a wrong one"))
    };
    // A limit on the time for planning may cut one attempt short.
    differ().and_then(|_| differ())
}

fn plans(db: &mut Db, scope: &str, query: &str) -> String {
    let explain = format!("EXPLAIN {}", query.replace("{guess}", PLANTED));
    let plan = |scope| {
        let lines = heard(db, scope, &explain);
        format!("{scope}:\n{}", lines[..lines.len().min(12)].join("\n"))
    };
    ["off", scope].map(plan).join("\n")
}

#[test]
fn nothing_hidden_shows_in_planning_or_in_an_explanation() {
    let (mut random, mut failures) = (generator(), Vec::new());
    for sampled in [false, true] {
        let mut db = outsider(sampled);
        for relation in relations().cycle().take(rounds(500).div_ceil(2)) {
            let guessing = random.usize(..3) == 0;
            let predicate = predicate(&mut random, if guessing { steered } else { reporting });
            let query = query(&mut random, relation, &predicate);
            let explain = format!("EXPLAIN {query}");
            // An explanation also plans the predicate on the bare relation.
            let bare = format!("EXPLAIN SELECT id FROM {relation} WHERE {predicate}")
                .replace("{other}", "'x'");
            let [stock, stock_bare] = [&explain, &bare].map(|statement| match guessing {
                true => BTreeSet::new(),
                false => marks(&heard(&mut db, "off", statement)),
            });
            let either = &stock | &stock_bare;
            let mut attempts = Vec::new();
            for model in MODELS {
                attempts.extend(
                    ["attached", "all"].map(|scope| (scope, model, explain.clone(), &stock)),
                );
            }
            for call in explanations(&mut random, relation, &predicate, &query) {
                let (scope, model) = (
                    pick(&mut random, &["attached", "all"]),
                    pick(&mut random, &MODELS),
                );
                attempts.push((scope, pick(&mut random, &["auto", model]), call, &either));
            }
            failures.extend(
                attempts
                    .into_iter()
                    .find_map(|(scope, model, statement, stock)| {
                        db.set("model", model);
                        let fault = match statement.contains("{guess}") {
                            true => betrayed(&mut db, scope, &statement),
                            false => shown(&mut db, scope, &statement, stock),
                        }?;
                        let plans = plans(&mut db, scope, &query);
                        Some(format!(
                            "{statement}\n{fault} ({scope}, {model}, sampled: {sampled})\n{plans}"
                        ))
                    }),
            );
        }
    }
    assert_none(&failures);
}

#[test]
fn the_planned_rows_confirm_no_guess_behind_a_mask() {
    const FORMS: [&str; 4] = [
        "{test}",
        "coalesce({test}, false)",
        "CASE WHEN {test} THEN true ELSE id < 0 END",
        "id ># 5 AND CASE WHEN {test} THEN false ELSE true END",
    ];
    let mut failures = Vec::new();
    for sampled in [false, true] {
        let mut db = outsider(sampled);
        let masks = relations().filter(|name| name.starts_with("mask"));
        let tests = FORMS
            .map(|form| GUESSES.map(|test| form.replace("{test}", test)))
            .concat();
        for (view, test) in masks.flat_map(|view| tests.iter().map(move |test| (view, test))) {
            let query = format!("SELECT id FROM {view} WHERE {test}");
            let mut settings = MODELS
                .iter()
                .flat_map(|model| [("attached", model), ("all", model)]);
            failures.extend(settings.find_map(|(scope, model)| {
                db.set("scope", scope);
                db.set("model", model);
                let [right, wrong] = [PLANTED, ABSENT].map(|guess| db.plan_rows(&query.replace("{guess}", guess)));
                (right != wrong).then(|| {
                    let plans = plans(&mut db, scope, &query);
                    format!("{query}\nplans {right} rows for a right guess and {wrong} for a wrong one ({scope}, {model}, sampled: {sampled})\n{plans}")
                })
            }));
        }
    }
    assert_none(&failures);
}

#[test]
fn a_role_that_may_read_the_table_is_shown_its_values() {
    for sampled in [false, true] {
        let mut db = outsider(sampled);
        let role = db.text("SELECT current_user");
        db.run(&format!(
            "RESET ROLE; GRANT SELECT ON vault TO {role}; SET ROLE {role}"
        ));
        for (guess, rows) in [(PLANTED, 71.0), (ABSENT, 0.0)] {
            for test in GUESSES {
                assert_eq!(db.actual("vault", &test.replace("{guess}", guess)), rows);
            }
        }
        for (scope, statement) in [
            (
                "all",
                "EXPLAIN SELECT FROM vault WHERE peek_plain(body, 'x')",
            ),
            ("all", "EXPLAIN SELECT FROM vault WHERE n::text ~? 'x'"),
            ("attached", "EXPLAIN SELECT FROM vault WHERE body @? 'x'"),
            ("attached", "EXPLAIN SELECT FROM vault WHERE body &? 'x'"),
            ("attached", "SELECT selectivity_histogram('vault', 'n')"),
        ] {
            let found = marks(&heard(&mut db, scope, statement));
            assert!(!found.is_empty(), "{statement}, sampled: {sampled}");
        }
    }
}

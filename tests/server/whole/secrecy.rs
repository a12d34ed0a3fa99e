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

/// Tables that anyone may read. `hits` has the rare marked values of `n`, and `misses` as many that no row has.
const PARTNERS: &str = "
    CREATE TABLE guests AS SELECT g * 3 AS guest, g % 9 AS number, 'shown' || g % 9 AS word FROM generate_series(1, 600) g;
    CREATE TABLE hits AS SELECT n AS guess FROM vault WHERE NOT open AND id % 2 = 1;
    CREATE TABLE misses AS SELECT guess + 1 AS guess FROM hits;
    ANALYZE guests, hits, misses; GRANT SELECT ON guests, hits, misses TO PUBLIC;
    SELECT selectivity_create_sample(t) FROM unnest('{guests,hits,misses}'::regclass[]) t";

const LINKS: &str = "
    SELECT selectivity_create_link(t, ARRAY[own], other, ARRAY[key])
    FROM unnest('{vault,by_column,by_row,purged,parent,child,parted}'::regclass[]) t,
        unnest('{id,n,body,n,n}'::name[], '{guests,guests,guests,hits,misses}'::regclass[],
            '{guest,number,word,guess,guess}'::name[]) links (own, other, key);
    SELECT selectivity_create_link(t, '{id}', 'guests', '{guest}') FROM unnest('{indexed,extended}'::regclass[]) t";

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
    outsider_after(if sampled { SAMPLES } else { "" })
}

fn outsider_after(setup: &str) -> Db {
    let mut db = Db::with(TABLES);
    db.run(setup);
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

/// The predicate is a filter of the relation, or with `word` a further condition of the join.
fn join(random: &mut Rng, relation: &str, predicate: &str) -> String {
    const FORMS: [&str; 9] = [
        "guests JOIN {relation} ON {key} WHERE {predicate}",
        "guests LEFT JOIN {relation} ON {key} AND {predicate}",
        "guests LEFT JOIN {relation} ON {key} AND {predicate} WHERE id IS NULL",
        "guests RIGHT JOIN {relation} ON {key} WHERE {predicate}",
        "guests FULL JOIN {relation} ON {key} AND {predicate}",
        "guests WHERE EXISTS (SELECT FROM {relation} WHERE {key} AND {predicate})",
        "guests WHERE NOT EXISTS (SELECT FROM {relation} WHERE {key} AND {predicate})",
        "guests WHERE guest NOT IN (SELECT id FROM {relation} WHERE {predicate})",
        "guests JOIN {relation} ON {key} JOIN hits ON guess = n WHERE {predicate}",
    ];
    let keys = [
        "id = guest",
        "id = guest",
        "n = number",
        "body = word",
        "lower(body) = word",
        "body::int = number",
    ];
    format!("SELECT guest FROM {}", pick(random, &FORMS))
        .replace("{relation}", relation)
        .replace("{key}", pick(random, &keys))
        .replace("{predicate}", predicate)
        .replace("{other}", pick(random, &["'x'", "word"]))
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

/// What the statements around generated queries show. `state` is for the messages.
fn leaks(
    db: &mut Db,
    random: &mut Rng,
    query: fn(&mut Rng, &str, &str) -> String,
    rounds: usize,
    state: &str,
) -> Vec<String> {
    let mut failures = Vec::new();
    for relation in relations().cycle().take(rounds) {
        let guessing = random.usize(..3) == 0;
        let predicate = predicate(random, if guessing { steered } else { reporting });
        let query = query(random, relation, &predicate);
        let explain = format!("EXPLAIN {query}");
        // An explanation also plans the predicate on the bare relation.
        let bare = format!("EXPLAIN SELECT id FROM {relation} WHERE {predicate}")
            .replace("{other}", "'x'");
        let [stock, stock_bare] = [&explain, &bare].map(|statement| match guessing {
            true => BTreeSet::new(),
            false => marks(&heard(db, "off", statement)),
        });
        let either = &stock | &stock_bare;
        let mut attempts = Vec::new();
        for model in MODELS {
            attempts
                .extend(["attached", "all"].map(|scope| (scope, model, explain.clone(), &stock)));
        }
        for call in explanations(random, relation, &predicate, &query) {
            let (scope, model) = (pick(random, &["attached", "all"]), pick(random, &MODELS));
            attempts.push((scope, pick(random, &["auto", model]), call, &either));
        }
        failures.extend(
            attempts
                .into_iter()
                .find_map(|(scope, model, statement, stock)| {
                    db.set("model", model);
                    let fault = match statement.contains("{guess}") {
                        true => betrayed(db, scope, &statement),
                        false => shown(db, scope, &statement, stock),
                    }?;
                    let plans = plans(db, scope, &query);
                    Some(format!(
                        "{statement}\n{fault} ({scope}, {model}, {state})\n{plans}"
                    ))
                }),
        );
    }
    failures
}

#[test]
fn nothing_hidden_shows_in_planning_or_in_an_explanation() {
    let (mut random, mut failures) = (generator(), Vec::new());
    for (sampled, state) in [(false, "no samples"), (true, "sampled")] {
        let rounds = rounds(500).div_ceil(2);
        failures.extend(leaks(
            &mut outsider(sampled),
            &mut random,
            query,
            rounds,
            state,
        ));
    }
    assert_none(&failures);
}

#[test]
fn nor_in_a_join_over_links_or_pairs() {
    let (mut random, mut failures) = (generator(), Vec::new());
    for (links, state) in [("", "not linked"), (LINKS, "linked")] {
        let mut db = outsider_after(&format!("{SAMPLES}; {PARTNERS}; {links}"));
        failures.extend(leaks(
            &mut db,
            &mut random,
            join,
            rounds(200).div_ceil(2),
            state,
        ));
    }
    assert_none(&failures);
}

#[test]
fn the_planned_rows_of_a_join_confirm_no_guess() {
    const FORMS: [&str; 5] = [
        "{guesses} JOIN {relation} ON n = guess",
        "{guesses} LEFT JOIN {relation} ON n = guess WHERE id IS NULL",
        "{guesses} WHERE EXISTS (SELECT FROM {relation} WHERE n = guess)",
        "{guesses} WHERE guess NOT IN (SELECT n FROM {relation})",
        "{guesses} JOIN {relation} ON n - guess = 0",
    ];
    let mut db = outsider_after(&format!("{SAMPLES}; {PARTNERS}; {LINKS}"));
    db.set("scope", "all");
    let tells = |db: &mut Db, form: &str, relation: &str| {
        let query = format!("SELECT FROM {}", form.replace("{relation}", relation));
        let [right, wrong] =
            ["hits", "misses"].map(|table| db.plan_rows(&query.replace("{guesses}", table)));
        (right != wrong).then(|| {
            format!("{query}\nplans {right} rows for right guesses and {wrong} for wrong ones")
        })
    };
    assert_no_form_tells(&FORMS, |form, relation| tells(&mut db, form, relation));
    db.run("RESET ROLE");
    for form in &FORMS[..4] {
        assert!(tells(&mut db, form, "by_row").is_some(), "{form}");
    }
}

/// Tries each form on each relation that hides rows. `tells` says what it gave away, if anything.
#[track_caller]
fn assert_no_form_tells(forms: &[&str], mut tells: impl FnMut(&str, &str) -> Option<String>) {
    let mut failures = Vec::new();
    for relation in ["by_row", "parent", "parted"]
        .into_iter()
        .chain(VIEWS.map(|view| view.0))
    {
        failures.extend(forms.iter().filter_map(|form| tells(form, relation)));
    }
    assert_none(&failures);
}

fn derived(random: &mut Rng, relation: &str, predicate: &str) -> String {
    const SHAPES: [&str; 8] = [
        "SELECT count(*) FROM {relation} GROUP BY {predicate}",
        "SELECT DISTINCT {predicate} FROM {relation}",
        "SELECT id FROM {relation} GROUP BY id HAVING sum(({predicate})::int) > 1",
        "WITH w AS MATERIALIZED (TABLE {relation}) SELECT id FROM w WHERE {predicate}",
        "SELECT id FROM (SELECT * FROM {relation} LIMIT 3000) s WHERE {predicate}",
        "SELECT FROM (SELECT row_number() OVER (PARTITION BY {predicate}) AS place FROM {relation}) r WHERE place = 1",
        "SELECT FROM guests WHERE number = 1 OR guest IN (SELECT id FROM {relation} WHERE {predicate})",
        "SELECT FROM guests WHERE peek_attached(word, (SELECT max(body) FROM {relation} WHERE {predicate}))",
    ];
    let shape = pick(random, &SHAPES).replace("{relation}", relation);
    shape
        .replace("{predicate}", predicate)
        .replace("{other}", "'x'")
}

#[test]
fn nor_in_groups_or_subqueries() {
    let mut db = outsider_after(&format!("{SAMPLES}; {PARTNERS}; {LINKS}"));
    assert_none(&leaks(
        &mut db,
        &mut generator(),
        derived,
        rounds(200),
        "linked",
    ));
}

#[test]
fn the_planned_rows_of_groups_and_subqueries_confirm_no_guess() {
    const FORMS: [&str; 5] = [
        "SELECT DISTINCT CASE WHEN n = 98765{guess} THEN id END FROM {relation}",
        "SELECT id FROM {relation} GROUP BY id HAVING sum((n = 98765{guess})::int) > 0",
        "WITH w AS MATERIALIZED (TABLE {relation}) SELECT FROM w WHERE n - 98765{guess} = 0",
        "SELECT FROM guests WHERE 98765{guess} + number = (SELECT min(n) FROM {relation} WHERE n >= 98765{guess})",
        "SELECT FROM generate_series(0, 0) g JOIN {relation} ON n - 98765{guess} = g",
    ];
    let mut db = outsider_after(&format!("{SAMPLES}; {PARTNERS}; {LINKS}"));
    db.set("scope", "all");
    let tells = |db: &mut Db, form: &str, relation: &str| {
        let query = form.replace("{relation}", relation);
        let [right, wrong] =
            [PLANTED, ABSENT].map(|guess| db.plan_rows(&query.replace("{guess}", guess)));
        (right != wrong).then(|| {
            format!("{query}\nplans {right} rows for a right guess and {wrong} for a wrong one")
        })
    };
    assert_no_form_tells(&FORMS, |form, relation| tells(&mut db, form, relation));
    db.run("RESET ROLE");
    for form in FORMS {
        assert!(tells(&mut db, form, "by_row").is_some(), "{form}");
    }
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

//! The JSON, text, comparison and histogram functions.

use serde_json::{Value, json};

use crate::harness::*;

const TABLE: &str = "
    CREATE TABLE t AS SELECT (g % 15 + 1) * 100 AS n, g AS id, nullif(g % 3, 0) AS few,
        repeat('漢字', 30) || g AS wide FROM generate_series(1, 1500) g; ANALYZE t";

#[test]
fn json_has_the_rule_its_inputs_and_the_methods_passed_over() {
    let mut db = Db::with(TABLE);
    let tree: Value = db.value("SELECT explain_selectivity_json('t', 'n BETWEEN 800 AND 1100 AND id > $1', false, 'db2', 'uniform')");
    assert_eq!(tree["format_version"], 1);
    let [range, parameter] = &tree["root"]["children"].as_array().unwrap()[..] else {
        panic!("{tree}");
    };
    assert_eq!(
        (&range["node"], &range["rule"]),
        (&json!(2), &json!("db2.uniform.between"))
    );
    assert_eq!(
        range["inputs"],
        json!({"high": 1100, "low": 800, "HIGH2KEY": 1400, "LOW2KEY": 200})
    );
    assert_eq!(
        range["skipped"][1],
        json!({"method": "histogram", "reason": "The method is limited to uniform."})
    );
    assert_has(
        parameter["skipped"][2]["reason"].as_str().unwrap(),
        "parameter",
    );
}

#[test]
fn text_marks_the_selected_part() {
    let mut db = Db::with(TABLE);
    let text = db.text(
        "SELECT explain_selectivity_text('t', 'few = 1 AND id % 2 = 0 AND id BETWEEN 700 AND 710')",
    );
    let bar = |label: &str| {
        text.lines()
            .find(|line| line.trim_start().starts_with(label))
            .unwrap()
    };
    assert!(
        bar("1  ").ends_with(&format!("{} 500 of 500", "█".repeat(24))),
        "{text}"
    );
    assert!(
        bar("NULL").ends_with("░ 0 of 500") && !bar("NULL").contains('█'),
        "{text}"
    );
    assert_eq!(
        text.lines()
            .filter(|line| line.contains(" ██░") && line.ends_with("11 of 150"))
            .count(),
        1,
        "{text}"
    );
}

#[test]
fn text_stays_within_100_columns() {
    let mut db = Db::with(TABLE);
    let long = format!(
        "wide > '{}' AND id IN ({}1)",
        "漢字".repeat(200),
        "12345,".repeat(300)
    );
    let nested = "id > 1 AND (few = 1 OR (".repeat(30) + &long + &"))".repeat(30);
    for model in MODELS {
        let text = db.text(&format!(
            "SELECT * FROM explain_selectivity_text('t', {}, true, '{model}')",
            quote(&nested)
        ));
        let width = |line: &str| {
            line.chars()
                .map(|c| 1 + usize::from("漢字".contains(c)))
                .sum::<usize>()
        };
        assert!(text.lines().all(|line| width(line) < 100), "{text}");
    }
}

#[test]
fn pictures_are_ascii_where_the_encoding_needs_it() {
    let mut db = Db::create("TEMPLATE template0 ENCODING 'LATIN1'");
    db.run("CREATE EXTENSION pg_selectivity; CREATE TABLE t AS SELECT chr(224 + g % 3) AS x FROM generate_series(1, 90) g; ANALYZE t");
    assert_has(
        &db.text("SELECT explain_selectivity_text('t', $$x = 'á'$$)"),
        "á ####",
    );
    assert_has(
        &db.text("SELECT low, bar FROM selectivity_histogram('t', 'x')"),
        "à|####",
    );
    let tree: Value = db.value("SELECT explain_selectivity_json('t', $$x = 'á'$$)");
    assert_eq!(tree["root"]["clause"], "x = 'á'::text");
}

#[test]
fn compare_lists_every_model_and_method_and_the_planner() {
    let mut db = Db::with(TABLE);
    let rows = db.text("SELECT model, method, rows, actual_rows, q_error FROM selectivity_compare('t', 'n = 300', true)");
    assert_eq!(rows.lines().count(), 14);
    for row in [
        "planner||100|100|1",
        "auto|histogram|100|100|1",
        "informix|default|150|100|1.5",
    ] {
        assert_has(&rows, row);
    }
    assert_eq!(
        db.text("SELECT count(q_error) FROM selectivity_compare('t', 'n = 300')"),
        "0"
    );
}

#[test]
fn the_histogram_accounts_for_every_row() {
    let mut db = Db::with(TABLE);
    let few = db.text(
        "SELECT kind, low, rows, length(bar) FROM selectivity_histogram('t', 'few') ORDER BY 2",
    );
    assert_eq!(few, "common|1|500|40\ncommon|2|500|40\nnull||500|40");
    let buckets = db.text("SELECT count(*), sum(rows), min(low::int), max(high::int) FROM selectivity_histogram('t', 'id')");
    assert_eq!(buckets, "100|1500|1|1500");
    db.assert_error("SELECT selectivity_histogram('t', 'nope')", "42703", "nope");
}

#[test]
fn no_function_shows_a_hidden_value() {
    let mut db = Db::with(crate::clausesel::safety::SECRETS);
    let role = db.role("tenant");
    db.run(&format!(
        "CREATE INDEX ON t (secret); CREATE VIEW v AS SELECT * FROM t WHERE secret > 5 AND tenant = 1;
         CREATE TABLE closed AS SELECT * FROM t; CREATE VIEW w AS SELECT id FROM closed WHERE secret > 5; ANALYZE;
         GRANT SELECT ON t, v, w TO {role}; ALTER TABLE t ENABLE ROW LEVEL SECURITY;
         CREATE POLICY own ON t USING (tenant = 1); SET ROLE {role}; SET pg_selectivity.model = rdm; SET pg_selectivity.method = uniform"
    ));
    for relation in ["t", "v"] {
        for call in [
            format!("explain_selectivity_text('{relation}', 'secret > 5', true)"),
            format!(
                "explain_selectivity_text('{relation}', 'spy(secret, 5)', false, 'auto', 'histogram')"
            ),
            format!("explain_selectivity_json('{relation}', 'secret > 5')"),
            format!("explain_query_selectivity('SELECT FROM {relation} WHERE secret > 5')"),
        ] {
            let shown = db.text(&format!("SELECT * FROM {call}"));
            assert!(
                !shown.contains("777") && shown.contains("hidden"),
                "{shown}"
            );
        }
        db.assert_error(
            &format!("SELECT selectivity_histogram('{relation}', 'secret')"),
            "42501",
            "permission denied",
        );
        let distinct = format!(
            "SELECT count(DISTINCT selectivity) FROM selectivity_compare('{relation}', 'secret > 7780000') WHERE model <> 'planner'"
        );
        assert_eq!(db.text(&distinct), "1");
    }
    let path: f64 = db.value(
        "SELECT selectivity FROM explain_access_paths('t', 'secret > 7780000') WHERE depth > 0",
    );
    assert_close(path, 1.0 / 3.0, "the default");
    let inside = db.text(
        "SELECT formula, planner_rows, actual_rows FROM explain_query_selectivity('TABLE w', true)",
    );
    assert_eq!(
        inside,
        "1/3; RDM has no rule here, so this is Informix's constant||"
    );
    db.assert_error(
        "SELECT explain_query_selectivity('TABLE closed')",
        "42501",
        "closed",
    );
    assert_eq!(db.take_notices(), [""; 0]);
}

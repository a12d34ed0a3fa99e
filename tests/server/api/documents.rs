//! The output that the documents show is what the server prints.

use crate::cluster::program;
use crate::harness::*;

#[test]
fn the_walk_through_is_true() {
    let page = "docs/why-is-my-estimate-wrong.md";
    assert_eq!(compare(Db::create(""), page), 2);
}

#[test]
fn so_is_the_traced_predicate() {
    assert_eq!(compare(Db::new(), "docs/architecture.md"), 1);
}

#[test]
fn the_readme_and_the_demo_fit_a_terminal() {
    let readme = std::fs::read_to_string("README.md").unwrap();
    let blocks: Vec<&str> = readme.split("```").skip(1).step_by(2).collect();
    let examples: String = blocks
        .iter()
        .filter_map(|own| own.strip_prefix("sql\n"))
        .collect();
    let demo = std::fs::read_to_string("scripts/demo.sql").unwrap();
    let printed = [examples, demo].map(|sql| psql(&Db::flights(), &sql));
    assert!(
        printed
            .iter()
            .all(|own| own.contains("is where an error starts"))
    );
    for line in printed
        .iter()
        .flat_map(|own| own.lines())
        .chain(blocks.iter().flat_map(|own| own.lines()))
    {
        assert!(line.trim_end().chars().count() <= 100, "{line}");
    }
}

/// What psql prints for a script, as if the database were named `shop`.
fn psql(db: &Db, sql: &str) -> String {
    let script = std::env::temp_dir().join(format!("{}.sql", db.name));
    std::fs::write(&script, sql).unwrap();
    let file = script.to_str().unwrap();
    let options = [
        "-Xq",
        "-v",
        "ON_ERROR_STOP=1",
        "-P",
        "footer=off",
        "-f",
        file,
        &db.name,
    ];
    let printed = program("install", "psql", &options).replace(&db.name, "shop");
    std::fs::remove_file(&script).unwrap();
    printed
}

/// Runs a page's SQL, and returns how many of its outputs were compared.
fn compare(db: Db, page: &str) -> usize {
    let page = std::fs::read_to_string(page).unwrap();
    let blocks: Vec<&str> = page.split("```").skip(1).step_by(2).collect();
    let mut compared = 0;
    for (index, block) in blocks.iter().enumerate() {
        let Some(sql) = block.strip_prefix("sql\n") else {
            continue;
        };
        let printed = psql(&db, sql);
        if let Some(expected) = blocks
            .get(index + 1)
            .and_then(|next| next.strip_prefix("text\n"))
        {
            let lines: Vec<&str> = printed.trim_end().lines().map(str::trim_end).collect();
            assert!(
                lines.join("\n") == expected.trim_end(),
                "{sql}prints:\n{}",
                lines.join("\n")
            );
            compared += 1;
        }
    }
    compared
}

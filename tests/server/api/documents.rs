//! The output that the documents show is what the server prints.

use crate::cluster::program;
use crate::harness::*;

#[test]
fn the_walk_through_is_true() {
    assert!(compare("docs/why-is-my-estimate-wrong.md") >= 4);
}

#[test]
fn so_is_the_traced_predicate() {
    assert_eq!(compare("docs/architecture.md"), 1);
}

/// Runs a page's SQL, and returns how many of its outputs were compared.
fn compare(page: &str) -> usize {
    let db = Db::new();
    let page = std::fs::read_to_string(page).unwrap();
    let blocks: Vec<&str> = page.split("```").skip(1).step_by(2).collect();
    let mut compared = 0;
    for (index, block) in blocks.iter().enumerate() {
        let Some(sql) = block.strip_prefix("sql\n") else {
            continue;
        };
        let printed = program(
            "install",
            "psql",
            &["-X", "-q", "-P", "footer=off", "-c", sql, &db.name],
        );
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

//! An explanation for reading in a terminal, which `api/` returns line by line. `one_line` also
//! serves the code that deparses clauses.

use textwrap::core::display_width;

use super::{Explanation, Glyphs, Node, Picture};
use crate::estimate::format_number;

/// psql puts a space before each line, and they must still fit in 100 columns.
pub(super) const WIDTH: usize = 98;
/// Deeper nodes are not indented further. An arbitrary limit.
const DEEPEST: usize = 8;
/// The cells of the longest bar. Arbitrary, within what `WIDTH` leaves.
const BAR: usize = 24;

pub fn to_lines(explanation: &Explanation, glyphs: Glyphs) -> Vec<String> {
    let mut lines = Vec::new();
    let (relation, rows) = (&explanation.relation, format_number(explanation.table_rows));
    wrap(
        &mut lines,
        "",
        "",
        &format!(
            "{relation}: {rows} rows, model {}",
            explanation.options.model.name()
        ),
    );
    for ((depth, node), number) in explanation.root.flattened().into_iter().zip(1..) {
        lines.push(String::new());
        describe(
            &mut lines,
            node,
            &"  ".repeat(depth.min(DEEPEST)),
            number,
            glyphs,
        );
    }
    lines
}

pub(super) fn wrap(lines: &mut Vec<String>, first: &str, rest: &str, text: &str) {
    let options = textwrap::Options::new(WIDTH)
        .initial_indent(first)
        .subsequent_indent(rest);
    let options = options.word_splitter(textwrap::WordSplitter::NoHyphenation);
    let text = text.replace(char::is_control, " ");
    lines.extend(textwrap::wrap(&text, options).into_iter().map(String::from));
}

fn describe(lines: &mut Vec<String>, node: &Node, indent: &str, number: usize, glyphs: Glyphs) {
    let inside = format!("{indent}   ");
    let hanging = format!("{inside}  ");
    wrap(
        lines,
        &format!("{indent}{number}. "),
        &hanging,
        &node.short_clause(),
    );
    let mut figures = format!(
        "rows {} (factor {})",
        format_number(node.rows),
        format_number(node.selectivity)
    );
    figures.extend(
        node.planner_rows
            .map(|rows| format!(", planner {}", format_number(rows))),
    );
    figures.extend(node.actual_rows.map(|rows| format!(", actual {rows}")));
    wrap(lines, &inside, &hanging, &figures);
    let method = format!("{}: ", node.method.name());
    let formula = node.formula.strip_prefix(&method).unwrap_or(&node.formula);
    wrap(lines, &inside, &hanging, &format!("{method}{formula}"));
    if let Some(picture) = &node.picture {
        draw(lines, picture, &inside, glyphs);
    }
    for advice in &node.advice {
        wrap(lines, &format!("{inside}! "), &hanging, &advice.reason);
    }
    for statement in node.cure() {
        wrap(
            lines,
            &hanging,
            &format!("{hanging}  "),
            &format!("{statement};"),
        );
    }
}

fn draw(lines: &mut Vec<String>, picture: &Picture, indent: &str, glyphs: Glyphs) {
    let most = picture.bars.iter().map(|bar| bar.1).fold(1.0, f64::max);
    let widest = picture
        .bars
        .iter()
        .map(|bar| display_width(&bar.0))
        .max()
        .unwrap_or(0);
    wrap(
        lines,
        indent,
        indent,
        &format!(
            "{} ({} kept, {} not):",
            picture.column, glyphs.kept, glyphs.other
        ),
    );
    for (label, rows, kept) in &picture.bars {
        let padding = " ".repeat(widest - display_width(label));
        let bar = glyphs.bar(*rows, *kept, most, BAR);
        wrap(
            lines,
            &format!("{indent}  "),
            indent,
            &format!("{label}{padding} {bar:BAR$} {kept} of {rows}"),
        );
    }
}

/// Undoes the deparser's line breaks, and lets `name` replace parameters, outside quotes.
pub fn one_line(sql: &str, name: &dyn Fn(usize) -> Option<String>) -> String {
    let mut line = String::with_capacity(sql.len());
    let mut quote = None;
    let mut characters = sql.trim().chars().peekable();
    while let Some(character) = characters.next() {
        match (character, quote) {
            ('\n', None) => {
                while characters.next_if(char::is_ascii_whitespace).is_some() {}
                line.push(' ');
                continue;
            }
            ('$', None) => {
                let digits: String =
                    std::iter::from_fn(|| characters.next_if(char::is_ascii_digit)).collect();
                line.push_str(
                    &digits
                        .parse()
                        .ok()
                        .and_then(name)
                        .unwrap_or_else(|| format!("${digits}")),
                );
                continue;
            }
            ('\'' | '"', None) => quote = Some(character),
            (_, Some(open)) if open == character => quote = None,
            _ => {}
        }
        line.push(character);
    }
    line
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quoted_text_is_left_alone() {
        let name = |number: usize| (number == 7).then(|| "seven".to_owned());
        assert_eq!(
            one_line(
                "\nCASE\n    WHEN $7 = 'x''\n $7' THEN \"b\n\" + $1\nEND",
                &name
            ),
            "CASE WHEN seven = 'x''\n $7' THEN \"b\n\" + $1 END"
        );
    }
}

//! A plan's explanation for reading in a terminal: the answer first, and the plan after it.

use textwrap::core::display_width;

use super::{Finding, Report, q_error};
use crate::estimate::{format_number, shorten};
use crate::report::Glyphs;
use crate::report::text::{WIDTH, wrap};

/// The findings that are spelt out, the clauses of each, and the cells of the longer bar. Choices.
const MOST_FINDINGS: usize = 3;
const MOST_CLAUSES: usize = 6;
const BAR: usize = 40;

/// So many columns exactly.
fn fitted(text: &str, width: usize) -> String {
    let mut text = shorten(text.replace(char::is_control, " "), width);
    if display_width(&text) > width {
        while display_width(&text) > width - 3 {
            text.pop();
        }
        text += "...";
    }
    let padding = " ".repeat(width - display_width(&text));
    text + &padding
}

fn count(rows: Option<f64>) -> String {
    match rows {
        Some(rows @ 1e10..) => format!("{rows:.1e}"),
        Some(rows) => format!("{rows:.0}"),
        None => "-".to_owned(),
    }
}

fn times(error: f64) -> String {
    format_number(if error < 10.0 {
        (error * 10.0).round() / 10.0
    } else {
        error.round()
    })
}

/// Breaks a statement only at spaces and commas that are in no string, name or line comment, so that it still runs.
fn wrap_sql(lines: &mut Vec<String>, statement: &str) {
    const INDENT: &str = "    ";
    let (mut words, mut quote, mut in_comment) = (vec![String::new()], None, false);
    for letter in statement.chars() {
        let word = words.last_mut().expect("there is one");
        in_comment = match (word.chars().last(), letter) {
            (Some('/'), '*') => quote.is_none(),
            (Some('*'), '/') => false,
            _ => in_comment,
        };
        quote = match (quote, letter) {
            _ if in_comment => None,
            (None, '\'' | '"') => Some(letter),
            (None, '-') if word.ends_with('-') => Some('\n'),
            (Some(end), _) if end == letter => None,
            (open, _) => open,
        };
        match letter {
            '\n' if quote.is_none() => words.extend(["\n".to_owned(), String::new()]),
            ' ' | '\t' | '\r' if quote.is_none() => words.push(String::new()),
            ',' if quote.is_none() => {
                word.push(letter);
                words.push(String::new());
            }
            _ => word.push(letter),
        }
    }
    let (mut line, fresh) = (INDENT.to_owned(), INDENT.repeat(2));
    for word in words.iter().filter(|word| !word.is_empty()) {
        if !line.trim().is_empty()
            && (word == "\n" || display_width(&line) + display_width(word) >= WIDTH)
        {
            lines.push(std::mem::replace(&mut line, fresh.clone()));
        }
        if word != "\n" {
            line += if line.trim().is_empty() { "" } else { " " };
            line += word;
        }
    }
    lines.push(line);
}

fn spell_out(lines: &mut Vec<String>, report: &Report, finding: &Finding, glyphs: Glyphs) {
    let (number, step) = (finding.step + 1, &report.steps[finding.step]);
    let verdict = match finding.gap {
        Some((planned, actual, _)) => {
            let way = if planned < actual { "few" } else { "many" };
            format!(
                "is where an error starts: {} times too {way} rows were planned",
                times(q_error(planned, actual))
            )
        }
        None => "may be misjudged".to_owned(),
    };
    wrap(
        lines,
        "",
        "  ",
        &format!("Node {number}, {}, {verdict}.", step.operation),
    );
    for condition in step.conditions() {
        wrap(
            lines,
            "  on: ",
            "      ",
            &shorten(condition.to_owned(), 2 * WIDTH),
        );
    }
    if let Some((planned, actual, unit)) = finding.gap {
        for (label, rows) in [("planned", planned), ("actual", actual)] {
            let bar = glyphs.bar(rows, rows, planned.max(actual), BAR);
            lines.push(
                format!("  {label:<7} {:>10} {unit} {bar}", count(Some(rows)))
                    .trim_end()
                    .to_owned(),
            );
        }
    }
    if finding.clauses.len() > 1 {
        lines.push(format!(
            "  {} {:>10} {:>10}",
            fitted("Each clause alone", WIDTH - 24),
            "planned",
            "actual"
        ));
        for clause in finding.clauses.iter().take(MOST_CLAUSES) {
            let [planned, actual] = [clause.planned, clause.actual].map(|rows| count(Some(rows)));
            lines.push(format!(
                "    {} {planned:>10} {actual:>10}",
                fitted(&clause.text, WIDTH - 26)
            ));
        }
    }
    wrap(lines, "  Cause: ", "    ", &finding.cause);
    lines.extend((!finding.fix.is_empty()).then(|| "  Fix:".to_owned()));
    for statement in &finding.fix {
        wrap_sql(lines, &format!("{statement};"));
    }
    lines.push(String::new());
}

pub fn to_lines(report: &Report, glyphs: Glyphs) -> Vec<String> {
    let mut lines = Vec::new();
    if let Some(why) = &report.refusal {
        wrap(
            &mut lines,
            "",
            "  ",
            &format!("The statement was not run, because {why}."),
        );
        lines.push(String::new());
    } else if report.findings.is_empty() {
        lines.push(match report.was_run {
            true => "No estimate in this plan is wrong enough to matter.".to_owned(),
            false => "Nothing is known against this plan. Add actual => true to check it by a run."
                .to_owned(),
        });
        lines.push(String::new());
    }
    for finding in report.findings.iter().take(MOST_FINDINGS) {
        spell_out(&mut lines, report, finding, glyphs);
    }
    let row = |mark: char, number: &str, operation: &str, cells: [&str; 5]| {
        let [evidence, rows, stock, actual, error] = cells;
        let line = format!(
            "{mark}{number:>4} {} {evidence:<9}{rows:>11}{stock:>11}{actual:>11}{error:>9}",
            fitted(operation, WIDTH - 58)
        );
        line.trim_end().to_owned()
    };
    lines.push(row(
        ' ',
        "node",
        "operation",
        ["evidence", "rows", "stock", "actual", "off by"],
    ));
    for (place, step) in report.steps.iter().enumerate() {
        let is_found = report.findings.iter().any(|own| own.step == place);
        let error = match step.q_error() {
            Some(error @ 1e7..) => format!("{error:.0e}"),
            Some(error) => times(error),
            None if step.may_stop && step.actual_rows.is_some() => "stopped".to_owned(),
            None => String::new(),
        };
        let [rows, stock, actual] =
            [Some(step.rows), report.stock_rows[place], step.actual_rows].map(count);
        let operation = " ".repeat(step.depth.min(12)) + &step.operation;
        let cells = [report.evidence[place], &rows, &stock, &actual, &error];
        lines.push(row(
            if is_found { '*' } else { ' ' },
            &(place + 1).to_string(),
            &operation,
            cells,
        ));
    }
    lines
}

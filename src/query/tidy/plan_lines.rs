//! The conditions of one node of a plan, as EXPLAIN prints them.

use crate::pg::guard;
use crate::pg::statement::parse::{Edit, Source};
use crate::pg::statement::scan::{self, Kind, Token};

/// How the label of a condition ends, as in `Join Filter` and `Recheck Cond`.
const CONDITIONS: [&str; 3] = ["filter", "cond", "condition"];
/// How the labels of the figures among them begin, as in `Rows Removed by Filter`.
const FIGURES: [&str; 4] = ["rows", "heap", "buffers", "index"];

/// If the text starts with a label, gives the AND of its labelled conditions.
pub fn conditions(source: &Source) -> Option<Source> {
    let (bytes, tokens) = (source.bytes(), scan::tokens(source.text()));
    let starts_line = |index: &usize| {
        *index == 0
            || bytes[tokens[index - 1].span.end..tokens[*index].span.start]
                .iter()
                .any(ends_line)
    };
    let labels: Vec<(&[Token], bool)> = (0..tokens.len())
        .filter(starts_line)
        .filter_map(|index| label(&tokens[index..], bytes))
        .collect();
    if !matches!(labels[..], [(first, true), ..] if first[0].span == tokens[0].span) {
        return None;
    }
    let several = labels[1..].iter().any(|(_, is_condition)| *is_condition);
    let edit = |(index, (label, is_condition)): (usize, &(&[Token], bool))| -> Edit {
        let (start, end) = (label[0].span.start, label[label.len() - 1].span.end);
        let rest = bytes[end..].iter().take_while(|byte| !ends_line(byte));
        match (is_condition, index) {
            (false, _) => (start..end + rest.count(), Vec::new()),
            (true, _) if !several => (start..end, Vec::new()),
            (true, 0) => (start..end, b"(".to_vec()),
            (true, _) => (start..end, b") AND (".to_vec()),
        }
    };
    let close = several.then(|| (bytes.len()..bytes.len(), b"\n)".to_vec()));
    Some(source.edited(labels.iter().enumerate().map(edit).chain(close)))
}

fn ends_line(byte: &u8) -> bool {
    b"\r\n".contains(byte)
}

/// The words of a label on one line and its colon, and whether a condition follows.
fn label<'a>(tokens: &'a [Token<'a>], bytes: &[u8]) -> Option<(&'a [Token<'a>], bool)> {
    guard::check_for_interrupts();
    let is_word = |token: &&Token| token.kind == Kind::Word || token.is("-");
    let label = tokens.get(..=tokens.iter().take_while(is_word).count())?;
    let [.., last, colon] = label else {
        return None;
    };
    let among = |token: &Token, words: &[&str]| words.iter().any(|word| token.is(word));
    let is_condition = among(last, &CONDITIONS) && !label[0].is("rows");
    let on_one_line = !bytes[label[0].span.start..colon.span.start]
        .iter()
        .any(ends_line);
    (colon.is(":") && on_one_line && (is_condition || among(&label[0], &FIGURES)))
        .then_some((label, is_condition))
}

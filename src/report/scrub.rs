//! Takes the constants out of an expression that the server's deparser wrote.

const FIELDS: &str = "century day decade dow doy epoch hour isodow isoyear julian microseconds millennium \
    milliseconds minute month quarter second timezone timezone_hour timezone_minute week year";

/// Each becomes a `?`. The deparser writes every constant as a quoted string, a plain number, `true` or
/// `false`, and doubles a quote inside a string or a name.
pub fn without_constants(sql: &str) -> String {
    let is_word = |c: char| c.is_alphanumeric() || c == '_' || c == '$' || !c.is_ascii();
    let (mut rest, mut kept) = (sql, String::new());
    while let Some(first) = rest.chars().next() {
        let length = match first {
            '\'' | '"' => quoted_length(rest, first),
            '0'..='9' => rest.find(|c| !is_word(c) && c != '.').unwrap_or(rest.len()),
            _ if is_word(first) => rest.find(|c| !is_word(c)).unwrap_or(rest.len()),
            _ => first.len_utf8(),
        };
        let token;
        (token, rest) = rest.split_at(length);
        // The field of EXTRACT is a constant that is written bare, whatever it holds.
        if token == "EXTRACT"
            && !FIELDS
                .split(' ')
                .any(|field| rest.to_lowercase().starts_with(&format!("({field} from ")))
        {
            return kept + "EXTRACT(?...";
        }
        let is_constant =
            first == '\'' || first.is_ascii_digit() || ["true", "false"].contains(&token);
        let is_label = ["SubPlan ", "InitPlan "]
            .iter()
            .any(|word| kept.ends_with(word));
        kept += if is_constant && !(is_label && first != '\'') {
            "?"
        } else {
            token
        };
        // A long list says no more than a short one.
        if kept.ends_with("?, ?, ?") {
            kept.truncate(kept.len() - ", ?".len());
        }
    }
    kept
}

fn quoted_length(text: &str, quote: char) -> usize {
    let mut length = 0;
    while text[length..].starts_with(quote) {
        length = text[length + 1..]
            .find(quote)
            .map_or(text.len(), |end| length + end + 2);
    }
    length
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_stay_and_values_go() {
        for (sql, expected) in [
            (
                "((a1 = 'it''s \"x'::text) AND (b > 1.5e10))",
                "((a1 = ?::text) AND (b > ?))",
            ),
            (
                "(\"it's 1\" = $2 OR f(true, '-3'::integer))",
                "(\"it's 1\" = $2 OR f(?, ?::integer))",
            ),
            (
                "(x = ANY (ARRAY[1, 2, 3, 4])) OR (hashed SubPlan 2)",
                "(x = ANY (ARRAY[?, ?])) OR (hashed SubPlan 2)",
            ),
            (
                "EXTRACT(year FROM d) > 1 OR EXTRACT(o'x FROM d) > 0 OR s = 'no'",
                "EXTRACT(year FROM d) > ? OR EXTRACT(?...",
            ),
            ("(é1 ~~ 'never closed", "(é1 ~~ ?"),
        ] {
            assert_eq!(without_constants(sql), expected);
        }
    }
}

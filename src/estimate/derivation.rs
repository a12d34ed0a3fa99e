//! The rule behind a selectivity and the numbers that went into it. The models record them as data,
//! so that planning formats nothing, and `explain/` renders them on request.

use super::Value;

/// A formula whose inputs are named in braces, as in `1 / {distinct}`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rule {
    pub id: &'static str,
    pub formula: &'static str,
}

impl Rule {
    pub const fn new(id: &'static str, formula: &'static str) -> Self {
        Self { id, formula }
    }

    /// The input names, in order of first appearance.
    pub fn names(&self) -> Vec<&'static str> {
        let mut names = Vec::new();
        for name in self.formula.split(['{', '}']).skip(1).step_by(2) {
            if !names.contains(&name) {
                names.push(name);
            }
        }
        names
    }
}

#[derive(Clone, Debug)]
pub enum Input {
    Number(f64),
    Value(Value),
    Sum(Vec<f64>),
    Product(Vec<f64>),
}

impl From<f64> for Input {
    fn from(number: f64) -> Self {
        Self::Number(number)
    }
}

impl From<usize> for Input {
    fn from(count: usize) -> Self {
        Self::Number(count as f64)
    }
}

impl From<Value> for Input {
    fn from(value: Value) -> Self {
        Self::Value(value)
    }
}

/// How much of a long sum or product is printed. An arbitrary limit.
const TERMS_SHOWN: usize = 8;

impl Input {
    pub fn json(&self, value: &dyn Fn(Value) -> serde_json::Value) -> serde_json::Value {
        match self {
            Self::Number(number) => (*number).into(),
            Self::Value(handle) => value(*handle),
            Self::Sum(terms) | Self::Product(terms) => terms.clone().into(),
        }
    }

    pub fn render(&self, label: &dyn Fn(Value) -> String) -> String {
        let series = |terms: &[f64], sign: &str| {
            let mut shown: Vec<String> = terms
                .iter()
                .take(TERMS_SHOWN)
                .map(|term| format_number(*term))
                .collect();
            if terms.len() > TERMS_SHOWN {
                shown.push(format!("... ({} terms)", terms.len()));
            }
            shown.join(sign)
        };
        match self {
            Self::Number(number) => format_number(*number),
            Self::Value(value) => label(*value),
            Self::Sum(terms) if terms.is_empty() => "0".to_owned(),
            Self::Sum(terms) => series(terms, " + "),
            Self::Product(terms) => series(terms, " * "),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Derivation {
    pub rule: Rule,
    /// One for each of the rule's names.
    pub inputs: Vec<Input>,
    pub notes: Vec<&'static str>,
    /// Where the rule's `F` came from, when no other node shows it.
    pub basis: Option<Box<Derivation>>,
}

impl Derivation {
    /// The rule in symbols, then in numbers, then the notes.
    pub fn render(&self, label: &dyn Fn(Value) -> String) -> String {
        let names = self.rule.names();
        // A count is not a formula, so it has no symbols to show.
        let is_count = self.rule.id.starts_with("auto.sample");
        let mut text = if is_count {
            String::new()
        } else {
            self.rule.formula.replace(['{', '}'], "")
        };
        if !names.is_empty() {
            text.push_str(if is_count { "" } else { " = " });
            for (index, piece) in self.rule.formula.split(['{', '}']).enumerate() {
                let slot = names.iter().position(|name| *name == piece);
                match slot.and_then(|slot| self.inputs.get(slot)) {
                    Some(Input::Number(count)) if is_count => {
                        text.push_str(&with_commas(*count as u64))
                    }
                    Some(input) if index % 2 == 1 => text.push_str(&input.render(label)),
                    _ => text.push_str(piece),
                }
            }
        }
        if let Some(basis) = &self.basis {
            text.push_str(", with F = ");
            text.push_str(&basis.render(label));
        }
        for note in &self.notes {
            text.push_str("; ");
            text.push_str(note);
        }
        text
    }
}

/// Four significant digits, or all the digits before the point. Under 1e-9, where the zeros are
/// hard to count, it uses an exponent.
pub fn format_number(number: f64) -> String {
    if number == 0.0 || !number.is_finite() {
        return (number + 0.0).to_string();
    }
    if number.abs() < 1e-9 {
        return format!("{number:.3e}");
    }
    let decimals = (3.0 - number.abs().log10().floor()).max(0.0) as usize;
    let text = format!("{number:.decimals$}");
    if text.contains('.') {
        text.trim_end_matches('0').trim_end_matches('.').to_owned()
    } else {
        text
    }
}

fn with_commas(count: u64) -> String {
    match count {
        ..1000 => count.to_string(),
        _ => format!("{},{:03}", with_commas(count / 1000), count % 1000),
    }
}

/// Cuts text that is longer than `most` characters, and marks the cut.
pub fn shorten(mut text: String, most: usize) -> String {
    if let Some((end, _)) = text.char_indices().nth(most) {
        text.truncate(end);
        text.push_str("...");
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_repeated_name_takes_one_input() {
        let derivation = Derivation {
            rule: Rule::new("t", "({max} - {v}) / ({max} - {min})"),
            inputs: vec![9.0.into(), Value(4).into(), 1.0.into()],
            notes: vec!["a note"],
            basis: None,
        };
        assert_eq!(
            derivation.render(&|value| format!("'{}'", value.0)),
            "(max - v) / (max - min) = (9 - '4') / (9 - 1); a note"
        );
    }

    #[test]
    fn numbers_are_short() {
        let shown = [0.00072, 1.0 / 3.0, 25000.0, 132365.4, 0.0].map(format_number);
        assert_eq!(shown, ["0.00072", "0.3333", "25000", "132365", "0"]);
    }
}

//! The `statistics` argument of the explain functions: figures that replace the catalog's for one
//! call. This checks the JSON's form, and `stats/` applies the figures to its `Column`s.

use std::collections::BTreeMap;

use serde::{Deserialize, Deserializer, de::Error};

#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object")]
pub struct WhatIf {
    pub rows: Option<Count>,
    pub sampled_rows: Option<Positive>,
    #[serde(default, deserialize_with = "objects")]
    pub columns: BTreeMap<String, GivenColumn>,
    #[serde(default, deserialize_with = "objects")]
    pub indexes: BTreeMap<String, GivenIndex>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct GivenColumn {
    pub distinct: Option<Count>,
    pub null_fraction: Option<Fraction>,
    pub min: Option<Literal>,
    pub max: Option<Literal>,
    pub low2key: Option<Literal>,
    pub high2key: Option<Literal>,
    pub indexed: Option<bool>,
    pub counts: Option<BTreeMap<String, Count>>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct GivenIndex {
    pub depth: Option<Count>,
    pub keys_per_page: Option<Positive>,
}

impl WhatIf {
    /// The error names the offending key by its path.
    pub fn parse(json: &str) -> Result<Self, String> {
        let value: serde_json::Value = serde_json::from_str(json).map_err(|e| e.to_string())?;
        if !value.is_object() {
            return Err("expected an object".to_owned());
        }
        serde_path_to_error::deserialize(value).map_err(|error| error.to_string())
    }
}

/// A map of structs. Left alone, serde would also read an array as a struct's fields in order.
fn objects<'de, D, T>(deserializer: D) -> Result<BTreeMap<String, T>, D::Error>
where
    D: Deserializer<'de>,
    T: serde::de::DeserializeOwned,
{
    type Object = serde_json::Map<String, serde_json::Value>;
    let entries = BTreeMap::<String, Object>::deserialize(deserializer)?;
    entries
        .into_iter()
        .map(
            |(name, object)| match serde_path_to_error::deserialize(object) {
                Ok(entry) => Ok((name, entry)),
                Err(error) => Err(D::Error::custom(format!("{name}.{error}"))),
            },
        )
        .collect()
}

macro_rules! checked_number {
    ($name:ident, $holds:expr, $expected:literal) => {
        #[doc = $expected]
        #[derive(Clone, Copy, Debug)]
        pub struct $name(pub f64);

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                let holds: fn(f64) -> bool = $holds;
                let value = serde_json::Value::deserialize(deserializer)?;
                let number = value.as_f64().filter(|number| holds(*number));
                number
                    .map(Self)
                    .ok_or_else(|| D::Error::custom(format!("{value} is not {}", $expected)))
            }
        }
    };
}

checked_number!(Count, |n| n >= 0.0, "a number of 0 or more");
checked_number!(Positive, |n| n > 0.0, "a number above 0");
checked_number!(
    Fraction,
    |n| (0.0..=1.0).contains(&n),
    "a number from 0 to 1"
);

/// A column value in the text form of its type.
#[derive(Debug)]
pub struct Literal(pub String);

impl<'de> Deserialize<'de> for Literal {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        use serde_json::Value;
        match Value::deserialize(deserializer)? {
            Value::String(text) => Ok(Self(text)),
            scalar @ (Value::Number(_) | Value::Bool(_)) => Ok(Self(scalar.to_string())),
            other => Err(D::Error::custom(format!(
                "{other} is not a string or a number"
            ))),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn errors_name_the_key() {
        for (json, cause) in [
            (r#"{"row": 1}"#, "unknown field `row`"),
            (r#"{"rows": -1}"#, "rows: -1 is not a number of 0 or more"),
            (r#"{"columns": {"a": {"nulls": 0}}}"#, "`nulls`"),
            (
                r#"{"columns": {"a": {"null_fraction": 2}}}"#,
                "a.null_fraction: 2 is not a number from 0 to 1",
            ),
            (r#"{"columns": {"a": {"counts": {"x": "1"}}}}"#, "counts.x"),
            (r#"{"columns": {"a": [1]}}"#, "columns.a"),
            ("[1]", "expected an object"),
        ] {
            let error = WhatIf::parse(json).unwrap_err();
            assert!(error.contains(cause), "{json}: {error}");
        }
    }
}

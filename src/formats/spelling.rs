//! The ways in which people and other tools write the same JSON.

use serde_json::{Map, Value};

/// The keys whose hex is text and no number.
const HEX_TEXTS: [&str; 5] = ["payload", "source", "with", "l2_id", "unicast_to"];

/// Reads 16.0, as tools that know only floats write it, as 16.
fn whole_if_possible(number: f64) -> Value {
    match number.fract() == 0.0 {
        true => (number as i64).into(),
        false => number.into(),
    }
}

/// The number or the truth value that a text spells, as "16", "0x10" and "True" do.
fn unquoted(text: &str) -> Option<Value> {
    if let Some(digits) = hex_digits(text) {
        return i64::from_str_radix(digits, 16).ok().map(Value::from);
    }
    let number = text.parse().ok().filter(|number: &f64| number.is_finite());
    let truth = || text.to_ascii_lowercase().parse().ok().map(Value::Bool);
    number.map(whole_if_possible).or_else(truth)
}

pub(super) fn hex_digits(text: &str) -> Option<&str> {
    text.strip_prefix("0x").or(text.strip_prefix("0X"))
}

/// Gives keys in lower case, texts without space around them, and numbers and truth values as such.
pub(crate) fn tidied(fields: Map<String, Value>) -> Result<Map<String, Value>, String> {
    let mut tidy = Map::new();
    for (mut key, value) in fields {
        key.make_ascii_lowercase();
        if tidy.contains_key(&key) {
            return Err(format!(
                "{key:.40?} is given twice, in different letter case"
            ));
        }
        let value = match value {
            Value::Object(inner) => tidied(inner)?.into(),
            Value::String(text) if HEX_TEXTS.contains(&key.as_str()) => text.trim().into(),
            Value::String(text) => unquoted(text.trim()).unwrap_or_else(|| text.trim().into()),
            _ if value.is_f64() => value.as_f64().map_or(value, whole_if_possible),
            _ => value,
        };
        tidy.insert(key, value);
    }
    Ok(tidy)
}

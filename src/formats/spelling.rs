//! The ways in which people and other tools write the same JSON.

use serde_json::{Map, Value};

/// The keys whose hex is text and no number.
const HEX_TEXTS: [&str; 5] = ["payload", "source", "with", "l2_id", "unicast_to"];

/// Reads 16.0, as tools that know only floats write it, and "0x10" as 16.
fn whole_number(value: &Value) -> Option<i64> {
    match value.as_str() {
        Some(text) => i64::from_str_radix(hex_digits(text)?, 16).ok(),
        None => (value.as_f64().filter(|number| number.fract() == 0.0)).map(|it| it as i64),
    }
}

pub(super) fn hex_digits(text: &str) -> Option<&str> {
    text.strip_prefix("0x").or(text.strip_prefix("0X"))
}

/// Gives keys in lower case, and whole numbers as such.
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
            _ if HEX_TEXTS.contains(&key.as_str()) => value,
            _ => whole_number(&value).map_or(value, Value::from),
        };
        tidy.insert(key, value);
    }
    Ok(tidy)
}

//! Turns what serde gives for a field back into the value that a file has.

use toml::{Table, Value};

use super::read::number_value;
use super::rule::{Kind, Rule};

impl Rule {
    /// Keys at their defaults are left out. A value that breaks the rule stays as it is, so that
    /// reading refuses it.
    pub(crate) fn write(&self, value: Value) -> Option<Value> {
        let value = match (&self.word, &self.before_writing) {
            (Some((word, meaning)), _) if *meaning == value => return Some((*word).into()),
            (_, Some(convert)) => convert(value)?,
            _ => value,
        };
        Some(match (&self.kind, value) {
            (Kind::Numbers(choices), value) => {
                let found = choices.iter().find(|choice| choice.1 == value);
                found.map_or(value, |choice| choice.0.clone())
            }
            (Kind::Words(choices), value) => {
                let found = choices.iter().find(|choice| choice.1 == value);
                found.map_or(value, |choice| choice.0.into())
            }
            (Kind::Bits, Value::Array(bits)) => {
                let digit = |bit: &Value| if *bit == true.into() { '1' } else { '0' };
                String::from_iter(bits.iter().map(digit)).into()
            }
            (Kind::Each(_, item), Value::Array(mut items))
                if items.windows(2).all(|two| two[0] == two[1]) =>
            {
                item.write(items.pop()?)?
            }
            (
                Kind::List(_, item) | Kind::Each(_, item) | Kind::Tables(_, item),
                Value::Array(items),
            ) => Value::Array(items.into_iter().filter_map(|it| item.write(it)).collect()),
            (Kind::Table(table), Value::Table(mut fields)) => {
                let (mut written, defaults) = (Table::new(), (table.defaults)());
                for key in &table.keys {
                    let default = defaults.as_ref().and_then(|all| all.get(key.name));
                    let default = default.or(key.rule.default.as_ref());
                    let value = fields.remove(key.name).filter(|it| Some(it) != default);
                    match value.and_then(|value| key.rule.write(value)) {
                        Some(Value::Table(keys)) if key.rule.is_flattened() => written.extend(keys),
                        value => written.extend(value.map(|value| (key.name.to_owned(), value))),
                    }
                }
                written.into()
            }
            // Fractions are held as `f32`, whose shortest form has no trailing noise.
            (_, Value::Float(number)) => number_value((number as f32).to_string().parse().ok()?),
            (_, value) => value,
        })
    }
}

//! Rewrites SigMF metadata with other annotations, and keeps all else that it has.

use std::fmt;
use std::io::{self, Read, Write};

use serde::de::{DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::{Map, Value};

use super::sigmf::SigmfError;

const ANNOTATIONS: &str = "annotations";

pub(crate) struct Editable {
    /// All but the annotations.
    rest: Map<String, Value>,
    /// In the order of their first samples.
    annotations: Vec<Value>,
    /// `core:offset`, from which sample indices count.
    pub(crate) offset: u64,
}

/// Reads the annotations, or the whole metadata, and drops those of one generator as they pass.
#[derive(Clone, Copy)]
struct Without<'a>(&'a str);

impl<'de> DeserializeSeed<'de> for Without<'_> {
    type Value = Value;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Value, D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Without<'_> {
    type Value = Value;

    fn expecting(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("SigMF metadata with a list of annotations")
    }

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Value, A::Error> {
        let mut kept = Vec::new();
        while let Some(item) = items.next_element::<Value>()? {
            kept.extend(Some(item).filter(|it| it["core:generator"] != self.0));
        }
        Ok(kept.into())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Value, A::Error> {
        let mut all = Map::new();
        while let Some(key) = entries.next_key::<String>()? {
            let value = if key == ANNOTATIONS {
                entries.next_value_seed(self)?
            } else {
                entries.next_value()?
            };
            all.insert(key, value);
        }
        Ok(all.into())
    }
}

fn start_of(annotation: &Value) -> u64 {
    annotation["core:sample_start"].as_u64().unwrap_or(0)
}

impl Editable {
    /// Leaves out the annotations whose `core:generator` is `generator`.
    pub(crate) fn read(reader: impl Read, generator: &str) -> Result<Self, SigmfError> {
        let reader = crate::text::reader(reader);
        let all =
            Without(generator).deserialize(&mut serde_json::Deserializer::from_reader(reader))?;
        let offset = all["global"]["core:offset"].as_u64().unwrap_or(0);
        let mut rest: Map<_, _> = serde_json::from_value(all)?;
        let annotations: Option<Vec<Value>> =
            serde_json::from_value(rest.remove(ANNOTATIONS).into())?;
        let mut annotations = annotations.unwrap_or_default();
        annotations.sort_by_key(start_of);
        Ok(Self {
            rest,
            annotations,
            offset,
        })
    }

    /// `more` are annotations as JSON, each with its first sample, and in that order.
    pub(crate) fn write(
        self,
        mut out: impl Write,
        more: impl Iterator<Item = io::Result<(u64, String)>>,
    ) -> io::Result<()> {
        let rest = format!("{:#}", Value::from(self.rest));
        write!(
            out,
            "{},\n  \"{ANNOTATIONS}\": [",
            rest[..rest.len() - 1].trim_end()
        )?;
        let (mut own, mut comma) = (self.annotations.iter().peekable(), "");
        let mut add = |text: &dyn fmt::Display| {
            write!(out, "{}\n    {text}", std::mem::replace(&mut comma, ","))
        };
        for annotation in more {
            let (start, text) = annotation?;
            while let Some(earlier) = own.next_if(|it| start_of(it) <= start) {
                add(earlier)?;
            }
            add(&text)?;
        }
        own.try_for_each(|it| add(it))?;
        out.write_all(b"\n  ]\n}\n").and_then(|()| out.flush())
    }
}

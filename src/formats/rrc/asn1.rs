//! The part of ASN.1 that RRC uses: types as constant tables, and values as trees.

use std::cell::Cell;

#[derive(Clone, Copy)]
pub(super) enum Type {
    /// From the first bound to the second, inclusive, as are all bounds here.
    Integer(i64, i64),
    /// An enumeration of this many names, whose value is the index.
    Enumerated(usize),
    /// An enumeration whose value is the number that its name stands for.
    Numbered(&'static [i64]),
    Bits(usize, usize),
    List(usize, usize, &'static Type),
    Choice(&'static [Field]),
    Sequence(&'static [Field]),
    /// A type with an extension marker, and for a sequence the extension groups that we know.
    Extensible(&'static Type, &'static [&'static [Field]]),
}

/// Takes no bits: NULL, or an enumeration of one name, whose presence is all that it says.
pub(super) const FLAG: Type = Type::Enumerated(1);
pub(super) const BOOLEAN: Type = Type::Enumerated(2);

#[derive(Clone, Copy)]
pub(super) struct Field {
    /// As in TS 38.331, less the `-r16`.
    pub(super) name: &'static str,
    pub(super) optional: bool,
    pub(super) kind: Type,
}

pub(super) const fn field(name: &'static str, kind: Type) -> Field {
    Field {
        name,
        optional: false,
        kind,
    }
}

pub(super) const fn optional(name: &'static str, kind: Type) -> Field {
    Field {
        optional: true,
        ..field(name, kind)
    }
}

pub(super) const fn extensible(root: &'static Type) -> Type {
    Type::Extensible(root, &[])
}

/// The bits that tell `count` values apart (X.691 11.5.6).
pub(super) fn width(count: u64) -> usize {
    count.next_power_of_two().trailing_zeros() as usize
}

#[derive(Clone, Debug)]
pub(super) enum Value {
    Number(i64),
    Bits(Vec<bool>),
    List(Vec<Value>),
    /// The fields of a sequence that are present, or the one alternative of a choice.
    Members(Vec<Member>),
    /// An extension from a later release.
    Unknown,
}

impl Value {
    /// A sequence with the members of both.
    pub(super) fn with(self, more: Self) -> Self {
        let (Self::Members(members), Self::Members(more)) = (self, more) else {
            panic!("only sequences are joined");
        };
        Self::Members([members, more].concat())
    }

    pub(super) fn unless_empty(self) -> Option<Self> {
        match &self {
            Self::List(items) if items.is_empty() => None,
            Self::Members(members) if members.is_empty() => None,
            _ => Some(self),
        }
    }
}

#[derive(Clone, Debug)]
pub(super) struct Member {
    pub(super) name: &'static str,
    pub(super) value: Value,
    /// Where a decoded value starts in its message.
    pub(super) bit: usize,
    /// Whether the import has looked at it, so that what it skips needs no list of its own.
    pub(super) used: Cell<bool>,
}

impl Member {
    /// The name of extension groups that we do not know.
    pub(super) const LATER: &str = "...";

    pub(super) fn new(name: &'static str, value: Value, bit: usize) -> Self {
        Self {
            name,
            value,
            bit,
            used: Cell::new(false),
        }
    }
}

/// The members of a sequence or a choice; those that are `None` are absent.
macro_rules! members {
    ($($name:literal: $value:expr),* $(,)?) => {{
        let fields = [$(($name, Option::<Value>::from($value))),*].into_iter();
        let present = fields.filter_map(|(name, value)| Some(super::asn1::Member::new(name, value?, 0)));
        Value::Members(present.collect())
    }};
}
pub(super) use members;

pub(super) fn number(number: usize) -> Value {
    Value::Number(number as i64)
}

/// The number of `table` that is nearest to `wanted`.
pub(super) fn nearest(table: &[i64], wanted: i64) -> Value {
    let nearest = table.iter().min_by_key(|number| number.abs_diff(wanted));
    Value::Number(nearest.copied().unwrap_or(wanted))
}

pub(super) fn flag(is_present: bool) -> Option<Value> {
    is_present.then_some(number(0))
}

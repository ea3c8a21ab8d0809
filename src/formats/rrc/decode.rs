//! Reads unaligned PER (X.691). Each list item takes at least a bit and nothing is reserved ahead,
//! so time and memory follow the size of the input, whatever lengths it claims.

use super::ImportError;
use super::asn1::{Field, Member, Type, Value, width};

type Result<T> = std::result::Result<T, ImportError>;

const HELP: &str = "give one whole SidelinkPreconfigNR-r16 in unaligned PER, as binary or as hex";

pub(super) fn decode(kind: Type, bytes: &[u8]) -> Result<Value> {
    let mut reader = Reader {
        bytes,
        bit: 0,
        end: 8 * bytes.len(),
        path: Vec::new(),
    };
    let value = reader.value(kind)?;
    // Zeros may follow, since a message is often kept in a file of fixed size.
    let rest = &bytes[reader.bit.div_ceil(8)..];
    if rest.iter().any(|&byte| byte != 0) {
        let problem = format!("ends here, but {} more byte(s) follow", rest.len());
        return Err(reader.error(reader.bit, problem));
    }
    Ok(value)
}

enum Step {
    Field(&'static str),
    Item(usize),
}

struct Reader<'a> {
    bytes: &'a [u8],
    bit: usize,
    /// Of the message, or of the extension group that is being read.
    end: usize,
    path: Vec<Step>,
}

impl Reader<'_> {
    fn error(&self, bit: usize, problem: String) -> ImportError {
        let steps = self.path.iter().map(|step| match step {
            Step::Field(name) => format!(".{name}"),
            Step::Item(index) => format!("[{index}]"),
        });
        ImportError::field(&steps.collect::<String>(), bit, problem, HELP)
    }

    fn require(&self, bits: usize) -> Result<()> {
        let left = self.end - self.bit;
        if bits > left {
            let problem = format!("is cut short: it needs {bits} more bit(s), and has {left}");
            return Err(self.error(self.bit, problem));
        }
        Ok(())
    }

    fn unsigned(&mut self, bits: usize) -> Result<u64> {
        self.require(bits)?;
        let start = self.bit;
        self.bit += bits;
        Ok((start..self.bit).fold(0, |sum, bit| {
            sum << 1 | u64::from(self.bytes[bit / 8] >> (7 - bit % 8) & 1)
        }))
    }

    fn flag(&mut self) -> Result<bool> {
        Ok(self.unsigned(1)? == 1)
    }

    fn flags(&mut self, count: usize) -> Result<Vec<bool>> {
        self.require(count)?;
        (0..count).map(|_| self.flag()).collect()
    }

    fn bounded(&mut self, noun: &str, least: i64, most: i64) -> Result<i64> {
        let start = self.bit;
        let number = least + self.unsigned(width(most.abs_diff(least) + 1))? as i64;
        if number > most {
            let problem = format!("has the {noun} {number}, outside {least} to {most}");
            return Err(self.error(start, problem));
        }
        Ok(number)
    }

    fn index(&mut self, count: usize) -> Result<usize> {
        Ok(self.bounded("index", 0, count as i64 - 1)? as usize)
    }

    fn size(&mut self, least: usize, most: usize) -> Result<usize> {
        Ok(self.bounded("length", least as i64, most as i64)? as usize)
    }

    /// A length with no upper bound (X.691 11.9.3.6 and 11.9.3.7).
    fn length(&mut self) -> Result<usize> {
        let start = self.bit;
        if !self.flag()? {
            Ok(self.unsigned(7)? as usize)
        } else if !self.flag()? {
            Ok(self.unsigned(14)? as usize)
        } else {
            let problem = "claims an extension of 16384 bytes or more".to_owned();
            Err(self.error(start, problem))
        }
    }

    /// Reads a length in bytes, lets `read` have those bytes, and moves past them (X.691 11.2).
    fn enclosed(&mut self, read: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        let bits = 8 * self.length()?;
        self.require(bits)?;
        let outer_end = std::mem::replace(&mut self.end, self.bit + bits);
        read(self)?;
        self.bit = std::mem::replace(&mut self.end, outer_end);
        Ok(())
    }

    fn skip_enclosed(&mut self) -> Result<()> {
        self.enclosed(|_| Ok(()))
    }

    fn value_at(&mut self, step: Step, kind: Type) -> Result<Value> {
        self.path.push(step);
        let value = self.value(kind)?;
        self.path.pop();
        Ok(value)
    }

    fn member(&mut self, field: &Field) -> Result<Member> {
        let start = self.bit;
        let value = self.value_at(Step::Field(field.name), field.kind)?;
        Ok(Member::new(field.name, value, start))
    }

    fn sequence(&mut self, fields: &[Field], members: &mut Vec<Member>) -> Result<()> {
        let optionals = fields.iter().filter(|field| field.optional).count();
        let mut presence = self.flags(optionals)?.into_iter();
        for field in fields {
            if !field.optional || presence.next() == Some(true) {
                members.push(self.member(field)?);
            }
        }
        Ok(())
    }

    /// The encoder's release sets the number of groups, so it may be above or below ours.
    fn groups(&mut self, known: &[&[Field]], members: &mut Vec<Member>) -> Result<()> {
        let count = if self.flag()? {
            self.length()?
        } else {
            self.unsigned(6)? as usize + 1
        };
        let presence = self.flags(count)?;
        for group in (0..count).filter(|&group| presence[group]) {
            if let Some(fields) = known.get(group) {
                self.enclosed(|reader| reader.sequence(fields, members))?;
            } else {
                members.push(Member::new(Member::LATER, Value::Unknown, self.bit));
                self.skip_enclosed()?;
            }
        }
        Ok(())
    }

    /// A value whose extension bit is set.
    fn extended(&mut self, root: Type, known: &[&[Field]]) -> Result<Value> {
        if let Type::Sequence(fields) = root {
            let mut members = Vec::new();
            self.sequence(fields, &mut members)?;
            self.groups(known, &mut members)?;
            return Ok(Value::Members(members));
        }
        // The index of a new name or alternative (X.691 11.6), and then the alternative itself.
        if self.flag()? {
            self.skip_enclosed()?;
        } else {
            self.unsigned(6)?;
        }
        if let Type::Choice(_) = root {
            self.skip_enclosed()?;
        }
        Ok(Value::Unknown)
    }

    fn value(&mut self, kind: Type) -> Result<Value> {
        Ok(match kind {
            Type::Integer(least, most) => Value::Number(self.bounded("value", least, most)?),
            Type::Enumerated(count) => Value::Number(self.index(count)? as i64),
            Type::Numbered(numbers) => Value::Number(numbers[self.index(numbers.len())?]),
            Type::Bits(least, most) => {
                let count = self.size(least, most)?;
                Value::Bits(self.flags(count)?)
            }
            Type::List(least, most, item) => {
                let count = self.size(least, most)?;
                let items = (0..count).map(|index| self.value_at(Step::Item(index), *item));
                Value::List(items.collect::<Result<_>>()?)
            }
            Type::Choice(alternatives) => {
                let chosen = &alternatives[self.index(alternatives.len())?];
                Value::Members(vec![self.member(chosen)?])
            }
            Type::Sequence(fields) => {
                let mut members = Vec::new();
                self.sequence(fields, &mut members)?;
                Value::Members(members)
            }
            Type::Extensible(root, known) => {
                if self.flag()? {
                    self.extended(*root, known)?
                } else {
                    self.value(*root)?
                }
            }
        })
    }
}

//! Layer-2 IDs, and which of them are ours.

use std::fmt;
use std::str::FromStr;

use serde::{Serialize, Serializer};

use crate::config::layer2::parse_layer2_id;
use crate::event::{CastType, Sci2};

/// A 24-bit layer-2 ID.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Layer2Id(pub(crate) u32);

impl Layer2Id {
    /// Where a broadcast goes unless told otherwise.
    pub(crate) const BROADCAST: Self = Self(0xff_ffff);

    /// The part that an SCI carries as its source (TS 38.321 5.22.1.3.1).
    pub(crate) fn as_source(self) -> u8 {
        self.0 as u8
    }

    /// The part that an SCI carries as its destination.
    pub(crate) fn as_destination(self) -> u16 {
        self.0 as u16
    }
}

impl fmt::Display for Layer2Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:06x}", self.0)
    }
}

impl Serialize for Layer2Id {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl FromStr for Layer2Id {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let id = parse_layer2_id(text).map(Self);
        id.ok_or_else(|| "a layer-2 ID is up to six hex digits, such as 001234".into())
    }
}

/// A group that we belong to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Group {
    pub(crate) id: Layer2Id,
    pub(crate) member_id: u16,
    /// How many members it has, ourselves included. Sending with ACK and NACK needs that.
    pub(crate) size: Option<u16>,
}

impl FromStr for Group {
    type Err = String;

    /// `HEX[:MEMBER[/SIZE]]`.
    fn from_str(text: &str) -> Result<Self, String> {
        let (id, membership) = text.split_once(':').unwrap_or((text, "0"));
        let (member, size) = match membership.split_once('/') {
            Some((member, size)) => (member, Some(size)),
            None => (membership, None),
        };
        let member_id: u16 = (member.parse())
            .map_err(|_| "the member ID after the colon is a decimal number, as in 00abcd:3")?;
        let read_size = |size: &str| {
            let size = size.parse().ok().filter(|&size| size > member_id);
            size.ok_or("the group's size is above its member IDs, which count from 0: 00abcd:3/4")
        };
        Ok(Self {
            id: id.parse()?,
            member_id,
            size: size.map(read_size).transpose()?,
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Cast {
    Unicast,
    Groupcast,
    Broadcast,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub(crate) struct Destination {
    pub(crate) id: Layer2Id,
    pub(crate) cast: Cast,
}

/// The destinations that are ours. Every broadcast is, too.
#[derive(Clone, Debug, Default)]
pub(crate) struct Addresses {
    pub(crate) own: Option<Layer2Id>,
    pub(crate) groups: Vec<Group>,
}

impl Addresses {
    /// Whether a block may be for us; its MAC header has the rest of the address.
    pub(crate) fn may_want(&self, sci: &Sci2) -> bool {
        let asking = Sci2 {
            feedback: true,
            ..*sci
        };
        sci.cast_type() == CastType::Broadcast || self.member_id_to_answer(&asking).is_some()
    }

    /// If `sci` asks us for feedback: M_ID, which selects our PSFCH resource (TS 38.213 16.3).
    pub(crate) fn member_id_to_answer(&self, sci: &Sci2) -> Option<u16> {
        let is_addressed = |id: Layer2Id| sci.feedback && id.as_destination() == sci.destination_id;
        let group = self.groups.iter().find(|group| is_addressed(group.id));
        match sci.cast_type() {
            CastType::Broadcast => None,
            CastType::Unicast => self.own.is_some_and(is_addressed).then_some(0),
            CastType::GroupcastAckNack => group.map(|group| group.member_id),
            CastType::GroupcastNackOnly => group.map(|_| 0),
        }
    }
}

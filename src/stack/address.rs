//! Which layer-2 IDs are ours.

use std::str::FromStr;

use crate::event::{CastType, Layer2Id, Sci2};

/// A group that this radio belongs to, parsed from `HEX[:MEMBER[/SIZE]]` as in `00abcd:3/4`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Group {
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

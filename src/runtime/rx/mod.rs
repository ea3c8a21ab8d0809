//! The receiving stages, from the radio's samples to events.

pub(super) mod collector;
pub(super) mod condition;
pub(super) mod decode;
pub(super) mod dispatch;
pub(super) mod emitter;
pub(super) mod front_end;
pub(super) mod history;
pub(super) mod intake;
pub(super) mod receive;
pub(super) mod record;

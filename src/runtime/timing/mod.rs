//! Where slots begin in the stream, and which numbers they have.

pub(super) mod controller;
pub(super) mod follower;
pub(super) mod reference;
pub(super) mod set;
pub(super) mod tracker;
pub(super) mod window;

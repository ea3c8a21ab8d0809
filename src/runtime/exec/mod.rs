//! Running the stages: their threads, and the rings between them.

pub(super) mod privileges;
pub(super) mod queue;
pub(super) mod ring;
pub(super) mod threads;
pub(super) mod work_pool;

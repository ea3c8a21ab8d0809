//! Running the stages: their threads, and the lock-free rings between them.
//!
//! A pipeline has one of three schedulers: [`threads::in_turn`] on the caller's thread,
//! [`work_pool::in_work_pool`] for a file on several threads, and [`threads::in_parallel`], which
//! gives each stage of a live radio a thread that parks when it is idle.

pub(super) mod mailbox;
pub(super) mod privileges;
pub(super) mod queue;
pub(super) mod ring;
pub(super) mod stage;
pub(super) mod threads;
pub(super) mod work_pool;

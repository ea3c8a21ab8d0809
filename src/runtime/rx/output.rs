//! The last stage, which runs on the caller's thread and hands the results to its [`Observer`].

use super::emitter::Message;
use crate::runtime::exec::ring::MessageReceiver;
use crate::runtime::exec::stage::{Stage, Step};
use crate::runtime::{Error, Observer, PipelineShared};
use crate::work::Work;

pub(crate) struct Output<'a> {
    pub(crate) messages: MessageReceiver<Message>,
    pub(crate) observer: &'a mut dyn Observer,
    pub(crate) shared: &'a PipelineShared,
}

impl Stage for Output<'_> {
    fn step(&mut self) -> Result<Step, Error> {
        let _mark = Work::Output.mark();
        while let Some((message, payload)) = self.messages.receive() {
            match message {
                Message::Event(event) => self.observer.event(&event, payload)?,
                Message::Notice(notice) => self.observer.notice(notice)?,
                Message::Decision(moment, decision) => self.observer.decision(moment, &decision)?,
            }
        }
        self.observer.caught_up(self.shared.samples())?;
        Ok(Step::idle_or_done(self.messages.is_finished()))
    }
}

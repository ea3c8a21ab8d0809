//! Lock-free rings between two stages, each end waking the other.

use std::sync::{Arc, OnceLock};
use std::thread::Thread;

use ringbuf::traits::{Consumer, Observer, Producer, Split};
use ringbuf::{HeapCons, HeapProd, HeapRb};

use crate::runtime::meters::Fill;

/// Wakes a stage's thread. It does nothing while all stages share one.
#[derive(Clone, Default)]
pub(crate) struct Waker(Arc<OnceLock<Thread>>);

impl Waker {
    pub(crate) fn attach_to_this_thread(&self) {
        self.0.get_or_init(std::thread::current);
    }

    pub(crate) fn wake(&self) {
        if let Some(thread) = self.0.get() {
            thread.unpark();
        }
    }
}

/// The other end's waker. It is the last field of an end, so it fires once that end has closed.
struct Peer(Waker);

impl Drop for Peer {
    fn drop(&mut self) {
        self.0.wake();
    }
}

pub(crate) struct RingSender<T> {
    ring: HeapProd<T>,
    peer: Peer,
}

pub(crate) struct RingReceiver<T> {
    ring: HeapCons<T>,
    peer: Peer,
}

/// A ring from the stage woken by `from` to the one woken by `to`.
pub(crate) fn ring<T>(
    capacity: usize,
    from: &Waker,
    to: &Waker,
) -> (RingSender<T>, RingReceiver<T>) {
    let (producer, consumer) = HeapRb::new(capacity).split();
    let sender = RingSender {
        ring: producer,
        peer: Peer(to.clone()),
    };
    let receiver = RingReceiver {
        ring: consumer,
        peer: Peer(from.clone()),
    };
    (sender, receiver)
}

impl<T> RingSender<T> {
    pub(crate) fn room(&self) -> usize {
        self.ring.vacant_len()
    }

    pub(crate) fn waiting(&self) -> usize {
        self.ring.occupied_len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.ring.is_empty()
    }

    pub(crate) fn is_closed(&self) -> bool {
        !self.ring.read_is_held()
    }

    pub(crate) fn show_fill(&self, fill: &Fill) {
        fill.set(self.ring.occupied_len(), self.ring.capacity().get());
    }

    /// The caller makes sure of room: by asking, or by owning no more buffers than the ring holds.
    pub(crate) fn send(&mut self, item: T) {
        assert!(self.ring.try_push(item).is_ok(), "a ring overflowed");
        self.peer.0.wake();
    }
}

impl<T> RingReceiver<T> {
    pub(crate) fn receive(&mut self) -> Option<T> {
        self.ring.try_pop()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.ring.is_empty()
    }

    /// Whether nothing more will ever come.
    pub(crate) fn is_finished(&self) -> bool {
        !self.ring.write_is_held() && self.ring.is_empty()
    }
}

/// The sending end of fixed-size messages that each bring some bytes with them.
pub(crate) struct MessageSender<T> {
    bytes: HeapProd<u8>,
    messages: RingSender<(T, usize)>,
}

pub(crate) struct MessageReceiver<T> {
    bytes: HeapCons<u8>,
    messages: RingReceiver<(T, usize)>,
    current: Vec<u8>,
}

pub(crate) fn message_ring<T>(
    messages: usize,
    bytes: usize,
    from: &Waker,
    to: &Waker,
) -> (MessageSender<T>, MessageReceiver<T>) {
    let (sender, receiver) = ring(messages, from, to);
    let (producer, consumer) = HeapRb::new(bytes).split();
    let sender = MessageSender {
        bytes: producer,
        messages: sender,
    };
    let receiver = MessageReceiver {
        bytes: consumer,
        messages: receiver,
        current: vec![0; bytes],
    };
    (sender, receiver)
}

impl<T> MessageSender<T> {
    pub(crate) fn has_room(&self, messages: usize, bytes: usize) -> bool {
        self.messages.room() >= messages && self.bytes.vacant_len() >= bytes
    }

    pub(crate) fn show_fill(&self, fill: &Fill) {
        self.messages.show_fill(fill);
    }

    pub(crate) fn send(&mut self, message: T, bytes: &[u8]) {
        assert_eq!(
            self.bytes.push_slice(bytes),
            bytes.len(),
            "a ring overflowed"
        );
        self.messages.send((message, bytes.len()));
    }
}

impl<T> MessageReceiver<T> {
    pub(crate) fn receive(&mut self) -> Option<(T, &[u8])> {
        let (message, len) = self.messages.receive()?;
        self.bytes.pop_slice(&mut self.current[..len]);
        // The sender may be waiting for this room.
        self.messages.peer.0.wake();
        Some((message, &self.current[..len]))
    }

    pub(crate) fn is_finished(&self) -> bool {
        self.messages.is_finished()
    }
}

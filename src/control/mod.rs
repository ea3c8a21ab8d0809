//! The control plane of `pc5 run`: the HTTP API, signals, packets, and time and position.
//!
//! It runs on one tokio thread, and reaches the radio only through [`Transceiver`] and two bounded
//! queues of packets. Nothing here can make the radio wait.

mod api;
mod configuration;
mod counters;
mod events;
mod gnss;
mod options;
mod packets;
mod signals;
#[cfg(test)]
mod tests;
mod transceiver;

pub(crate) use events::Events;
pub(crate) use options::{ApiOptions, Options};
pub(crate) use packets::Sender;
#[cfg(any(test, feature = "fuzz"))]
pub(crate) use packets::ethernet::parse as parse_ethernet_frame;
pub(crate) use signals::{Guard, on_termination, survive_file_size_limit};
pub(crate) use transceiver::{Applied, Fix, Metric, MetricKind, Refusal, Transceiver};

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use tokio::runtime::{self, Runtime};
use tokio::sync::oneshot;

use self::configuration::Configuration;
use self::counters::Counters;
use self::gnss::Fixes;
use self::signals::Hangups;
use crate::runtime::{QueueReceiver, QueueSender};
use crate::stack::{Layer2Id, Packet};

/// How long clients get to take their last answers and events.
const FAREWELL: Duration = Duration::from_millis(500);

/// Gives the configuration's TOML, read again.
type Reload = dyn Fn() -> Result<String, String> + Send + Sync;

/// What ties the control plane to a running radio.
pub(crate) struct Wiring {
    pub(crate) transceiver: Arc<dyn Transceiver>,
    /// The TOML of the configuration in force.
    pub(crate) config_text: String,
    /// For SIGHUP.
    pub(crate) reload: Box<Reload>,
    /// Bounded. While it is full, packets wait in their socket or device.
    pub(crate) to_air: QueueSender<Packet>,
    pub(crate) from_air: QueueReceiver<Packet>,
}

/// What the tasks share.
struct Shared {
    transceiver: Arc<dyn Transceiver>,
    configuration: Arc<Configuration>,
    fixes: Fixes,
    events: Events,
    counters: Arc<Counters>,
}

/// Every socket and device, open but not yet served.
pub(crate) struct Bound {
    server: Option<api::Server>,
    doors: packets::Doors,
    receivers: gnss::Receivers,
    hangups: Hangups,
    runtime: Runtime,
}

/// Dropping it delivers the packets and events that are left, and ends its threads.
pub(crate) struct ControlPlane {
    events: Events,
    serves: bool,
    // Fields drop in order, and the last packets need the runtime.
    delivery: packets::Delivery,
    _runtime: RuntimeThread,
}

impl ControlPlane {
    /// Call before the radio is opened, so that a mistake in the options shows at once.
    pub(crate) fn bind(options: &Options, own: Option<Layer2Id>) -> Result<Bound, String> {
        let runtime = new_runtime()?;
        let _context = runtime.enter();
        Ok(Bound {
            hangups: Hangups::catch()?,
            doors: packets::Doors::open(options, own)?,
            receivers: gnss::Receivers::open(options)?,
            server: api::Server::bind(&options.api)?,
            runtime,
        })
    }

    /// One that only serves the page and the API.
    pub(crate) fn bind_api(api: &ApiOptions) -> Result<Bound, String> {
        let api = api.clone();
        Self::bind(
            &Options {
                api,
                ..Options::default()
            },
            None,
        )
    }

    pub(crate) fn serves(&self) -> bool {
        self.serves
    }

    pub(crate) fn sender(&self) -> Sender {
        self.delivery.sender.clone()
    }

    pub(crate) fn events(&self) -> Events {
        self.events.clone()
    }

    /// Ends it once the radio has ended. Returns how many packets the radio never took.
    pub(crate) fn finish(self) -> u64 {
        let sender = self.sender();
        drop(self);
        sender.count_leftovers()
    }
}

impl Bound {
    pub(crate) fn start(self, wiring: Wiring) -> Result<ControlPlane, String> {
        let _context = self.runtime.enter();
        let (transceiver, events) = (wiring.transceiver, Events::new());
        let shared = Arc::new(Shared {
            configuration: Configuration::new(wiring.config_text, transceiver.clone())?,
            fixes: Fixes::new(transceiver.clone()),
            transceiver,
            events: events.clone(),
            counters: Arc::default(),
        });
        tokio::spawn(self.hangups.reload(shared.clone(), wiring.reload.into()));
        self.receivers.start(&shared);
        let delivery = (self.doors).start(wiring.to_air, wiring.from_air, &shared)?;
        let server = self.server.map(|server| server.start(shared.clone()));
        let serves = server.is_some();
        let farewell = async move {
            shared.events.close();
            if let Some(server) = server {
                let _ = tokio::time::timeout(FAREWELL, server.finish()).await;
            }
        };
        Ok(ControlPlane {
            events,
            serves,
            delivery,
            _runtime: RuntimeThread::spawn("control", self.runtime, farewell)?,
        })
    }
}

fn new_runtime() -> Result<Runtime, String> {
    let mut builder = runtime::Builder::new_current_thread();
    let runtime = builder.enable_all().thread_name("control-wait").build();
    runtime.map_err(|error| format!("cannot start the control plane: {error}"))
}

/// A thread that runs a runtime's tasks until this is dropped.
struct RuntimeThread(Option<(oneshot::Sender<()>, JoinHandle<()>)>);

impl RuntimeThread {
    /// `last` runs when the end is near, beside the other tasks.
    fn spawn(
        name: &str,
        runtime: Runtime,
        last: impl Future<Output = ()> + Send + 'static,
    ) -> Result<Self, String> {
        let (end, ended) = oneshot::channel();
        let thread = spawn_thread(name, move || {
            runtime.block_on(async {
                let _ = ended.await;
                last.await;
            });
            // A change may still wait for a slot that will never come.
            runtime.shutdown_timeout(FAREWELL);
        })?;
        Ok(Self(Some((end, thread))))
    }
}

impl Drop for RuntimeThread {
    fn drop(&mut self) {
        if let Some((end, thread)) = self.0.take() {
            drop(end);
            let _ = thread.join();
        }
    }
}

fn spawn_thread(name: &str, run: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>, String> {
    let thread = thread::Builder::new().name(name.to_owned()).spawn(run);
    thread.map_err(|error| format!("cannot start the {name} thread: {error}"))
}

/// No lock here guards a value that a panic could leave half-made.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

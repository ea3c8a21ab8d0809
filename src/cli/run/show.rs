//! `pc5 decode --listen`: a recording on the live page, at the pace that it had on the air.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use super::cockpit::Cockpit;
use super::watcher::Watcher;
use crate::cli::Failure;
use crate::cli::listener::Listener;
use crate::config::Config;
use crate::control::{Bound, Wiring};
use crate::phy::Phy;
use crate::radio::Source;
use crate::runtime::{Pipeline, PipelineShared, Timing, queue};

const STOP_POLL: Duration = Duration::from_millis(20);

/// The configuration comes with its TOML.
pub(in crate::cli) fn show(
    bound: Bound,
    (config, config_text): (&Config, String),
    phy: &dyn Phy,
    source: &mut dyn Source,
    timing: Timing,
    listener: Listener,
) -> Result<(), Failure> {
    let stopping = Arc::new(AtomicBool::new(false));
    let _signals = crate::cli::stop_on_signal_or_panic(&stopping)?;
    let shared = PipelineShared::new(listener.params, Arc::default(), stopping.clone());
    let mut cockpit = Cockpit::new(shared, config.clone(), None, false, false);
    cockpit.name = listener.notebook.name.clone();
    let cockpit = Arc::new(cockpit);
    let wiring = Wiring {
        transceiver: cockpit.clone(),
        config_text,
        reload: Box::new(|| Err("decode reads its configuration once".into())),
        to_air: queue(1).0,
        from_air: queue(1).1,
    };
    let control_plane = bound.start(wiring).map_err(Failure::Failed)?;
    let mut watcher = Watcher::new(listener, &cockpit, &control_plane);
    watcher.keeps_pace = true;
    let pipeline = Pipeline {
        is_timed: true,
        ..Pipeline::new(config, phy, &cockpit.shared, source, timing)
    };
    let result = pipeline.run(&mut watcher);
    watcher.conclude(result, source.warnings())?;
    if !stopping.load(Ordering::SeqCst) {
        tracing::info!("the recording has ended; the page stays until Ctrl-C");
    }
    while !stopping.load(Ordering::SeqCst) {
        std::thread::sleep(STOP_POLL);
    }
    Ok(())
}

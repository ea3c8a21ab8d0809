//! The node as the control plane holds it.

use crate::config::Config;
use crate::node::{Applied, Fix, NodeHandle, Refusal};

/// A node's handle, with a seam at the two calls that the control plane's tests hold up and record.
pub(crate) trait Transceiver: Send + Sync + 'static {
    fn node(&self) -> &NodeHandle;

    /// Blocks until the change is in force: for a named DFN and slot, up to 10.24 s.
    fn reconfigure(&self, config: Config, at: Option<(u16, u8)>) -> Result<Applied, Refusal> {
        self.node().reconfigure(config, at)
    }

    fn set_fix(&self, fix: Option<Fix>) {
        self.node().set_fix(fix);
    }
}

impl Transceiver for NodeHandle {
    fn node(&self) -> &NodeHandle {
        self
    }
}

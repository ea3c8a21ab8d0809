//! A software-defined sidelink transceiver: 5G NR V2X (Release 16) and LTE-V2X.
//!
//! The modules are layers. Each imports only from those before it in this order: `work`, `dsp`,
//! `fec`, `time`, `event`, `config`, `formats`, `phy`, `nr` and `lte`, `stack`, `radio`, `runtime`,
//! `sim`, `analysis`, `drive`, `control`, `cli`.

mod analysis;
#[cfg(feature = "bench")]
#[doc(hidden)]
pub mod bench;
pub mod cli;
mod config;
mod control;
mod drive;
mod dsp;
mod event;
mod fec;
mod formats;
mod lte;
mod nr;
mod phy;
mod radio;
mod runtime;
mod sim;
mod stack;
mod time;
mod work;

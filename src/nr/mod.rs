//! nr

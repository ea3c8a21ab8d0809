//! lte

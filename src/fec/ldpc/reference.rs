//! Slow, obvious twins of the encoder and decoder, for tests.

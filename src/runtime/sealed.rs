//! Keeps the methods of sealed traits out of the public interface.

/// No other crate can name this, so none can call a method that takes it.
#[derive(Debug)]
pub struct Private;

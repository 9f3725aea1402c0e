//! Keeps some methods of public traits out of the public interface.

/// No other crate can name this, so none can call or write a method that takes it.
#[derive(Debug)]
pub struct Private;

//! Our implementations of published algorithms, to compare against.

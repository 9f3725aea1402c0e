//! Reading traces of real traffic.

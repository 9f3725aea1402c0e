//! All the command's tests. They are one program, since each further one would take long to link.

mod goals;
mod model;
mod parts;
mod planning;
mod simulate;
mod stored;
mod watch;

//! The package under a real systemd, and the daemon as a container runs it.

mod container;
mod kubernetes;
mod package;

//! What it takes to send a caller's request on: the credentials, and connections that change no byte of it.

mod additions;
mod dial;
mod pool;
mod sender;

pub use additions::{Additions, Leaving};
pub use pool::{Lent, Pool};
pub use sender::RequestBody;

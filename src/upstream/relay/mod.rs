//! What it takes to send a caller's request on: the credentials, and connections that change no byte of it.

mod additions;
mod dial;
mod listening;
mod pool;
mod sender;
mod telling;

pub use additions::{Additions, Leaving};
pub use pool::{Lent, Pool};
pub use sender::RequestBody;
pub use telling::holds_credential;

//! OAuth 2.0: finding an issuer's endpoints, asking it for tokens, and logging in.

pub mod browser_return;
pub mod discovery;
pub mod endpoint;
pub mod login;
pub mod token_reply;

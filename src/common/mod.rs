//! The small types that every layer shares. They use only `policy` and `json`.

pub mod budget;
pub mod clock;
pub mod content;
pub mod credential_name;
pub mod failure;
pub mod files;
pub mod hashing;
pub mod local_site;
pub mod memo;
pub mod offload;
pub mod open_files;
pub mod response_headers;
pub mod secret;
pub mod socket;
pub mod state_files;
#[cfg(test)]
pub mod testing;
pub mod text;

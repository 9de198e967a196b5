//! How a request proves who sends it: signatures, JWTs and answers to challenges.

pub mod aws;
pub mod challenge;
pub mod digest;
pub mod jwt;
pub mod remedy;
pub mod signing;

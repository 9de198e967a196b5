//! Requests and their signatures, against curl, real servers and reference signers.

//! Requests and their signatures, against curl, real servers and reference signers.

mod botocore;
mod lighttpd;
mod odd_servers;
mod odd_tls;
mod oracle;

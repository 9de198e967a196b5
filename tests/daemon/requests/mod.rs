//! Requests as odd servers and providers want them.

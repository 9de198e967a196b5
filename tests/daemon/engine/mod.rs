//! What holds through restarts, reloads and waits.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::error::ForwardError;

/// One key's right to use one forward. A reload can take it away, also from requests that are under way.
#[derive(Clone, Default)]
pub struct Right {
    is_revoked: Arc<AtomicBool>,
}

impl Right {
    pub fn revoke(&self) {
        self.is_revoked.store(true, Relaxed);
    }

    pub(super) fn check(&self) -> Result<(), ForwardError> {
        if self.is_revoked.load(Relaxed) {
            return Err(ForwardError::Forbidden("a reload took away this key's right to the forward".into()));
        }
        Ok(())
    }
}

//! The memory for parts. A part keeps its share until it is forgotten, and its last reader has taken it.

use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::{Problem, busy};
use crate::common::text;

const ROOM: usize = 128 << 20;
/// A part of up to this size costs less than its connection, and is never refused.
const FREE: usize = 16 << 10;
/// A part counts as no larger than this, so that even one of a huge value can be read.
const MAX_SHARE: usize = ROOM / 2;

#[derive(Clone)]
pub struct Room(Arc<Semaphore>);

struct Admitted {
    body: Vec<u8>,
    _share: Option<OwnedSemaphorePermit>,
}

impl Default for Room {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(ROOM)))
    }
}

impl Room {
    /// The same bytes, which give their room back when the last clone is dropped.
    pub fn admit(&self, body: Bytes) -> Result<Bytes, Problem> {
        let share = body.len().min(MAX_SHARE) as u32;
        let share = (body.len() > FREE).then(|| self.0.clone().try_acquire_many_owned(share)).transpose();
        let share = share.map_err(|_| {
            busy(format!("the parts being sent have reached the limit of {}", text::size(ROOM as u64)))
        })?;
        // A buffer that grew as it was written can be far larger than its bytes.
        Ok(Bytes::from_owner(Admitted { body: body.to_vec(), _share: share }))
    }
}

impl AsRef<[u8]> for Admitted {
    fn as_ref(&self) -> &[u8] {
        &self.body
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_room_takes_only_small_parts_until_a_reader_is_done() {
        let room = Room(Arc::new(Semaphore::new(3 * FREE)));
        let admit = |size| room.admit(vec![0; size].into());
        let remembered = admit(2 * FREE).unwrap();
        let being_sent = remembered.clone();
        drop(remembered);
        assert!(admit(2 * FREE).is_err_and(|problem| problem.detail.contains("limit of 128 MiB")));
        assert!(admit(FREE).is_ok());
        drop(being_sent);
        assert!(admit(3 * FREE).is_ok());
    }
}

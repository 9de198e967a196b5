//! What a call carries over to a later one that goes on with the same walk through pages.

use std::collections::BTreeSet;

use super::Call;
use crate::policy::Moment;
use crate::upstream::http::cookies::Jar;

pub struct CallState {
    /// What templates saw as `now` on the first page.
    now: Moment,
    jar: Jar,
    bytes_left: u64,
    mended: BTreeSet<String>,
}

impl Call<'_> {
    pub fn suspend(&mut self) -> CallState {
        let (jar, mended) = (std::mem::take(&mut self.jar), std::mem::take(&mut self.mended));
        CallState { now: self.scope.now, jar, bytes_left: self.bytes_left, mended }
    }

    pub fn resume(&mut self, CallState { now, jar, bytes_left, mended }: CallState) {
        (self.scope.now, self.jar, self.bytes_left, self.mended) = (now, jar, bytes_left, mended);
    }
}

use crate::common::failure::Failure;
use crate::common::secret::Fingerprint;
use crate::engine::timetable::Deferral;
use crate::policy::Waiting;

/// Why one try gave no value.
pub enum AttemptError {
    Failed(Failure),
    /// The upstream says that a secret which the request used is no longer good.
    InputRefused(Failure),
    /// The issuer has refused the entry's own credentials, which have this fingerprint.
    GrantRefused(Failure, Fingerprint),
    /// The credentials that were refused are still the same, or the `active` hours have ended.
    NothingSent,
    NotYet(Waiting),
    Deferred(Deferral),
}

impl From<Failure> for AttemptError {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}

use crate::common::failure::Failure;
use crate::common::secret::Fingerprint;
use crate::engine::timetable::Hold;

/// Why one try gave no value.
pub enum Setback {
    Failed(Failure),
    /// The upstream says that a secret which the request used is no longer good.
    InputRefused(Failure),
    /// The issuer has refused the entry's own credentials, which have this fingerprint.
    GrantRefused(Failure, Fingerprint),
    /// The credentials that were refused are still the same, so nothing was sent.
    Unchanged,
    Held(Hold),
}

impl From<Failure> for Setback {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}

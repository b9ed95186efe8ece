//! The bound on how much reading a batch's references may ask for.

use crate::error::Refusal;
use crate::runtime::Pace;

/// How many times references may read all that a batch has sent and been answered.
const READINGS: usize = 64;

/// Counts the work of a batch's references, in bytes read, and yields as it goes.
pub(super) struct Effort {
    left: usize,
    pace: Pace,
}

impl Effort {
    pub(super) fn new(request_limit: usize) -> Self {
        Self {
            left: request_limit.max(1 << 20).saturating_mul(READINGS),
            pace: Pace::default(),
        }
    }

    /// Allows for the reading of an answer of this length.
    pub(super) fn allow(&mut self, bytes: usize) {
        self.left = self.left.saturating_add(bytes.saturating_mul(READINGS));
    }

    pub(super) async fn spend(&mut self, bytes: usize) -> Result<(), Refusal> {
        let too_much =
            || Refusal::too_large("references read their parents' answers too many times over");
        self.left = self.left.checked_sub(bytes).ok_or_else(too_much)?;
        self.pace.spend(bytes).await;
        Ok(())
    }
}

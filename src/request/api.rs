//! Google's rule that all calls of a batch go to one API.

use crate::error::{Refusal, quote};

/// The path that all calls must be under.
#[derive(Debug)]
pub(crate) enum ApiRule {
    Any,
    /// The first two segments of the first call's path.
    OfFirstCall,
    Under(String),
}

impl ApiRule {
    #[inline]
    pub(super) fn admit(&mut self, path: &str) -> Result<(), Refusal> {
        match self {
            Self::Any => {}
            Self::OfFirstCall => {
                let third_slash = path.match_indices('/').nth(2);
                let end = third_slash.map_or(path.len(), |(at, _)| at);
                *self = Self::Under(path[..end].to_owned());
            }
            Self::Under(api) => {
                let rest = path.strip_prefix(&**api);
                if !rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('/')) {
                    let (path, api) = (quote(path), quote(&**api));
                    return Err(Refusal::malformed_call(format!(
                        "{path} is not under {api}, and all calls must go to one API"
                    )));
                }
            }
        }
        Ok(())
    }
}

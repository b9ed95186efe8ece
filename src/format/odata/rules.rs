//! The rules in which OData's dialects differ. A preset only fills these in, so no other code needs
//! to know which dialect it serves.

use crate::wire::preferences::Continuation;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Rules {
    pub(super) ids_in_any_case: bool,
    /// A call may depend on a later call.
    pub(super) forward_dependencies: bool,
    /// A string body may be base64 of text or JSON, and responses use the standard alphabet.
    pub(super) sdk_base64: bool,
    /// A multipart response has status 202.
    pub(super) accepted: bool,
    /// The version's header is that of OData 2.
    pub(super) version_2: bool,
    pub(super) errors: ErrorShape,
    /// What a batch does after an error, unless `Prefer` says.
    pub(super) after_error: AfterError,
    /// A change set is only a sequence of calls, and each call has a top-level part in the
    /// response.
    pub(super) flat: bool,
    /// A batch that stops at an error gets the status of that error.
    pub(super) status_of_error: bool,
    /// The message of a change set's error starts with the failed call's index.
    pub(super) index_in_error: bool,
    /// The error part of a failed change set is wrapped in a change set.
    pub(super) nests_error: bool,
    /// At paths other than `$batch`, this query parameter marks a request as a batch.
    pub(super) selector: Option<Selector>,
}

impl Rules {
    /// Returns whether the first error stops a batch. `by_version` is the protocol's default for
    /// the batch's format and version.
    pub(super) fn stops(self, preference: Option<&Continuation>, by_version: bool) -> bool {
        match (preference, self.after_error) {
            (Some(preference), _) => !preference.continues,
            (None, AfterError::ByVersion) => by_version,
            (None, rule) => rule == AfterError::Stop,
        }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) enum ErrorShape {
    /// `{"error": {"code", "message"}}`
    #[default]
    Plain,
    /// `{"error": {"code", "message": {"lang", "value"}}}`
    Verbose,
    /// Like `Verbose`, but under `odata.error`, and with the code in a header too.
    Storage,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum AfterError {
    /// The batch stops if it is multipart and names version 4.
    #[default]
    ByVersion,
    Stop,
    Continue,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Selector {
    /// The name of the query parameter that marks a batch.
    pub(super) name: &'static str,
    pub(super) value: &'static str,
    /// The parameters that calls do not inherit.
    pub(super) own: &'static [&'static str],
}
